"""Tables 1, 1.2, 1.3 and 2 of He, Journal of Computational Mathematics 18(1), 2000."""

import he_examples
from report import beside, markdown

from trustopt import solve_subproblem, step_solver

MAX_STEPS = 20_000
# The printed a, l, μ and k of each example.
CG_PC = {
    1: [
        (1e4, 1, 0.01, 10), (1e5, 1, 0.14, 15), (1e6, 7, 11.05, 120), (2e6, 20, 47.17, 375),
        (3e6, 36, 97.13, 690), (5e6, 63, 215.32, 1100), (8e6, 111, 573.93, 1765), (1e7, 146, 867.98, 2625),
    ],
    2: [
        (1e4, 1, 0.02, 10), (1e5, 1, 0.19, 15), (1e6, 1, 3.37, 20), (1e7, 12, 86.58, 165),
        (1e8, 116, 2572.47, 1575),
    ],
}  # fmt: skip
# The printed k on Example 1, at each of these radii.
RADII = (2e6, 3e6, 5e6, 8e6, 1e7)
BASELINES = {
    "Table 1.2: μ = 1": ("fixed-mu-pc", "mu", 1.0, (1495, 3445, 8690, ">15000", ">20000")),
    "Table 1.3: α = 0.5": ("projection", "alpha", 0.5, (2160, 5120, 11325, ">20000", ">20000")),
    "Table 1.3: α = 0.25": ("projection", "alpha", 0.25, (2900, 6610, 16610, ">20000", ">20000")),
}


def counts(example, a, method, *setting):
    """l, μ and k."""
    solver = step_solver(method, maxiter=MAX_STEPS, **dict([setting] if setting else []))
    run = he_examples.run(solver, *he_examples.example(example), a)
    return run.l, run.mu, f">{MAX_STEPS}" if run.exit == "limit" else run.k


def public_step(example, a):
    """l, μ and the products of `solve_subproblem`, which also proves its step to be the global solution."""
    step = solve_subproblem(*he_examples.example(example), a, "cg-pc", maxiter=MAX_STEPS)
    return step.l, step.mu, step.products


def _cg_pc_table(example):
    def table(saved, settings):
        rows = []
        for a, l, mu, k in CG_PC[example][: 2 if settings.quick else None]:
            our_l, our_mu, products = saved(public_step, example, a)
            our_k = saved(counts, example, a, "cg-pc")[2]
            figures = beside(our_l, l), beside(f"{our_mu:.2f}", mu), beside(our_k, k), str(products)
            rows.append([f"{a:,.0f}", *figures])
        return markdown(["a", "l", "μ", "k", "all products, to 1e-8"], rows)

    return table


def baselines_table(saved, settings):
    rows = [
        [f"{a:,.0f}", *(beside(saved(counts, 1, a, *method)[2], k[row]) for *method, k in BASELINES.values())]
        for row, a in enumerate(RADII[: 1 if settings.quick else None])
    ]
    return markdown(["a", *BASELINES], rows)


TABLES = {"he-1": _cg_pc_table(1), "he-1.2-1.3": baselines_table, "he-2": _cg_pc_table(2)}
