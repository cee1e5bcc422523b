"""Trust-region optimization that needs nothing but the objective."""

from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeResult, OptimizeWarning

from trustopt import models, optimize, plots, rules, steps, stopping
from trustopt._api import iterate, least_squares, minimize
from trustopt._compare.api import compare
from trustopt._compare.comparison import Comparison
from trustopt._core import Exit, Hessian, Quadratic, Step
from trustopt._core.state import State, Status
from trustopt._core.warnings import DerivativeWarning
from trustopt._distributed import sum_over
from trustopt._many.api import curve_fit_many, minimize_many
from trustopt._many.each import each
from trustopt._many.results import Results
from trustopt._result.result import Result
from trustopt._scipy_method import scipy_method
from trustopt._solve.derivatives import derivatives
from trustopt._solve.methods import step_solver
from trustopt._stored import register_moved_modules
from trustopt.optimize._curve_fit import curve_fit
from trustopt.steps.cdt.solve import solve_cdt
from trustopt.steps.check import check_step_solver
from trustopt.steps.linear_inequalities.solve import solve_inequality_subproblem
from trustopt.steps.subproblem import solve_subproblem

register_moved_modules()

__version__ = "0.1.0"
__all__ = [
    "Bounds",
    "Comparison",
    "DerivativeWarning",
    "Exit",
    "Hessian",
    "LinearConstraint",
    "NonlinearConstraint",
    "OptimizeResult",
    "OptimizeWarning",
    "Quadratic",
    "Result",
    "Results",
    "State",
    "Status",
    "Step",
    "check_step_solver",
    "compare",
    "curve_fit",
    "curve_fit_many",
    "derivatives",
    "each",
    "iterate",
    "least_squares",
    "minimize",
    "minimize_many",
    "models",
    "optimize",
    "plots",
    "rules",
    "scipy_method",
    "solve_cdt",
    "solve_inequality_subproblem",
    "solve_subproblem",
    "step_solver",
    "steps",
    "stopping",
    "sum_over",
]
