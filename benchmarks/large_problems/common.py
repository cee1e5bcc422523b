"""The lists of problems, and the operators on grids that they share."""

TUNED, HELD_OUT, EASY = {}, {}, {}


def tuned(build):
    TUNED[build.__name__] = build
    return build


def held_out(build):
    HELD_OUT[build.__name__] = build
    return build


def short_run(build):
    EASY[build.__name__] = build
    return build


def laplacian(u):
    return u[2:, 1:-1] + u[:-2, 1:-1] + u[1:-1, 2:] + u[1:-1, :-2] - 4 * u[1:-1, 1:-1]


def roughness(xp, u):
    return sum(xp.sum(xp.diff(u, axis=axis) ** 2) for axis in range(u.ndim))
