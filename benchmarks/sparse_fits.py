"""Large sparse least squares: a scene from photographs and a robot's path, beside SciPy and GTSAM.

    taskset -c 0 python benchmarks/sparse_fits.py [--limit SECONDS]

We get the residuals and x0. SciPy gets the Jacobian's pattern too, and x_scale="jac". GTSAM, if it is
installed, gets the path in its own compiled factors, and building those is free. Each is timed to the first
iteration whose cost is within 1e-6 of our last.
"""

import argparse
import time
from importlib.util import find_spec

import numpy as np
from scipy import optimize

import trustopt

GAP = 1e-6


def scene(rng, cameras=40, points=6000, views=5):
    """Cameras on a ring look inward. Each has a turn, a shift and a zoom, and a prior holds the first."""
    angle = np.linspace(0, 2 * np.pi, cameras, endpoint=False)
    point = np.repeat(np.arange(points), views)
    camera = ((rng.integers(cameras, size=(points, 1)) + np.arange(views)) % cameras).ravel()
    poses = np.column_stack([angle, np.zeros((cameras, 3)), np.full(cameras, 8.0), np.full(cameras, 500.0)])
    truth = np.r_[poses.ravel(), rng.uniform(-2, 2, 3 * points)]

    def pixels(x):
        yaw, pitch, right, up, ahead, zoom = x[: poses.size].reshape(-1, 6)[camera].T
        u, v, w = x[poses.size :].reshape(-1, 3)[point].T
        u, w = u * np.cos(yaw) - w * np.sin(yaw), u * np.sin(yaw) + w * np.cos(yaw)
        v, w = v * np.cos(pitch) - w * np.sin(pitch), v * np.sin(pitch) + w * np.cos(pitch)
        return np.concatenate([zoom * (u + right) / (w + ahead), zoom * (v + up) / (w + ahead)])

    seen = rng.normal(pixels(truth), 0.5)
    return lambda x: np.concatenate([pixels(x) - seen, 100 * (x - truth)[:6]]), rng.normal(truth, 0.05), None


def path(rng, laps=8, lap=600):
    """A robot drives laps of a wavy track, and now and then recognizes a place from the lap before."""
    t = np.arange(laps * lap) * 2 * np.pi / lap
    truth = np.column_stack([(90 + 9 * np.sin(5 * t)) * np.sin(t), 90 - 90 * np.cos(t), t])
    seen_again = np.flatnonzero(rng.random(t.size - lap) < 0.2)
    i, j = np.r_[np.arange(t.size - 1), seen_again], np.r_[np.arange(1, t.size), seen_again + lap]
    sigma = np.array([0.02, 0.02, 0.005])

    def relative(a, b):
        cos, sin, (x, y, turn) = np.cos(a[:, 2]), np.sin(a[:, 2]), (b - a).T
        return np.column_stack([cos * x + sin * y, cos * y - sin * x, turn])

    measured, start = rng.normal(relative(truth[i], truth[j]), sigma), truth.copy()
    start[1:, 2] = np.cumsum(measured[: t.size - 1, 2])
    moves = (measured[: t.size - 1, :2] @ [1, 1j]) * np.exp(1j * start[:-1, 2])
    start[1:, :2] = np.cumsum(np.column_stack([moves.real, moves.imag]), axis=0)

    def residuals(x):
        poses = np.vstack([truth[0], x.reshape(-1, 3)])
        return (relative(measured, relative(poses[i], poses[j])) / sigma).ravel()

    def by_gtsam():
        """Its error is the logarithm of ours, so it is timed to within 1e-6 of its own last cost."""
        import gtsam

        noise, graph, values = (
            gtsam.noiseModel.Diagonal.Sigmas(sigma),
            gtsam.NonlinearFactorGraph(),
            gtsam.Values(),
        )
        graph.add(gtsam.PriorFactorPose2(0, gtsam.Pose2(), noise))
        for a, b, z in zip(i, j, measured):
            graph.add(gtsam.BetweenFactorPose2(a, b, gtsam.Pose2(*z), noise))
        for k, pose in enumerate(start):
            values.insert(k, gtsam.Pose2(*pose))
        began, trail = time.process_time(), []
        solver = gtsam.GaussNewtonOptimizer(graph, values)
        for _ in range(15):
            solver.iterate()
            trail.append((time.process_time() - began, solver.error()))
        return first_within(trail, trail[-1][1])

    return residuals, start[1:].ravel(), by_gtsam


def followed(least_squares, residuals, x0, limit, **keywords):
    """The seconds and the cost at each iteration, and the result."""
    began, trail = time.process_time(), []

    def note(intermediate_result):
        trail.append((time.process_time() - began, intermediate_result.cost))
        if trail[-1][0] > limit:
            raise StopIteration

    return trail, least_squares(residuals, x0, callback=note, **keywords)


def first_within(trail, least):
    return next((seconds for seconds, cost in trail if cost <= (1 + GAP) * least), None)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--limit", type=float, default=20, help="for SciPy")
    limit = parser.parse_args().limit
    print("| Problem | n | Ours | SciPy's time over ours | GTSAM's |\n|---|---|---|---|---|")
    for build in scene, path:
        residuals, x0, by_gtsam = build(np.random.default_rng(0))
        trail, result = followed(trustopt.optimize.least_squares, residuals, x0, np.inf)
        assert result.success, result
        ours, pattern = first_within(trail, result.cost), abs(result.jac) > 0
        trail, _ = followed(
            optimize.least_squares, residuals, x0, limit, jac_sparsity=pattern, x_scale="jac", ftol=1e-12
        )
        theirs = first_within(trail, result.cost)
        scipy = f"{theirs / ours:.1f}" if theirs else f"over {trail[-1][0] / ours:.0f}"
        compiled = f"{by_gtsam() / ours:.2f}" if by_gtsam and find_spec("gtsam") else ""
        print(f"| {build.__name__} | {x0.size:,} | {ours:.2f} s | {scipy} | {compiled} |", flush=True)


if __name__ == "__main__":
    main()
