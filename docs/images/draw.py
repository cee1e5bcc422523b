"""Draws the pictures of docs/plots.md: python docs/images/draw.py

`make pictures` runs this, the notebooks, and benchmarks/suite.py, which draws profile.png.
"""

import io
from pathlib import Path

from PIL import Image

import cutest_like_problems
import trustopt
from trustopt import plots


def save(ax, name):
    """With a palette of 256 colours, a picture takes a third of the space."""
    ax.figure.savefig(buffer := io.BytesIO(), dpi=100, bbox_inches="tight")
    picture = Image.open(buffer).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
    picture.save(Path(__file__).with_name(f"{name}.png"), optimize=True)


# The limit is on iterations and not on time, so that a busy machine draws the same pictures.
methods = {name: f"{name},maxiter=2000" for name in ("auto", "gltr", "scipy:trust-ncg", "scipy:L-BFGS-B")}
comparison = trustopt.compare(methods, cutest_like_problems.names("small"), time_limit=None)
save(plots.performance_profile(comparison, "nfev"), "performance-profile")
save(plots.data_profile(comparison, "nfev", tolerance=1e-6, per_variable=True), "data-profile")
save(plots.convergence(comparison, "ROSENBR", "nfev"), "convergence")

rosenbrock = cutest_like_problems.get("ROSENBR")
results = {
    name: trustopt.minimize(rosenbrock.fun, rosenbrock.x0, method=name) for name in ("auto", "steihaug")
}
save(plots.history(results, "gnorm"), "history")
save(plots.path(rosenbrock.fun, rosenbrock.x0, method="dogleg"), "path")
steps = ["cauchy", "dogleg", "double-dogleg", "exact"]
save(plots.subproblem([[1, 0], [0, 8]], [-2.5, -4], 1.5, steps), "subproblem")
