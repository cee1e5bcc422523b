"""The `fmin*` functions that use gradients. Each is `minimize` with one of SciPy's methods."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from trustopt._core import EPS
from trustopt._result.result import Result
from trustopt._solve.arguments import Jac, UserCallable
from trustopt._solve.functions import unpacked
from trustopt.optimize._entries import minimize
from trustopt.optimize._signatures import with_scipys_signature

AS_OPTIONS = {
    "epsilon": "eps",
    "retall": "return_all",
    "avextol": "xtol",
    "pgtol": "gtol",
    "m": "maxcor",
    "fmin": "minfev",
    "iter": "maxiter",
    "acc": "ftol",
}
"""The keywords that have another name among the options of `minimize`."""
AS_ARGUMENTS = {
    "args": "args",
    "callback": "callback",
    "bounds": "bounds",
    "fhess": "hess",
    "fhess_p": "hessp",
}
"""The keywords that are arguments of `minimize`. All others are options."""


def _run(
    method: str, f: UserCallable, x0: ArrayLike, jac: Jac, written: dict[str, Any], **arguments: object
) -> Result:
    """Call `minimize`, with each keyword that the user has `written` as an argument or as an option."""
    options = {}
    for name, value in written.items():
        if name in AS_ARGUMENTS:
            arguments[AS_ARGUMENTS[name]] = value
        else:
            options[AS_OPTIONS.get(name, name)] = value
    arguments["args"] = unpacked(arguments.get("args", ()))
    return minimize(f, np.ravel(x0), method=method, jac=jac, options=options, **arguments)


def _line_search_method(
    method: str,
    fields: str,
    f: UserCallable,
    x0: ArrayLike,
    fprime: UserCallable | None = None,
    full_output: bool = False,
    **written: Any,
) -> Any:
    """Return x, or a tuple that goes on with the `fields` for `full_output` and the iterates for `retall`."""
    result = _run(method, f, x0, fprime, {"disp": True} | written)
    names = ["x"]
    if full_output:
        names += fields.split()
    if written.get("retall"):
        names.append("allvecs")
    return result.x if len(names) == 1 else tuple(result[name] for name in names)


@with_scipys_signature
def fmin_bfgs(**written: Any) -> Any:
    """`minimize` with method="BFGS", in the form of SciPy's `fmin_bfgs`."""
    return _line_search_method("bfgs", "fun jac hess_inv nfev njev status", **written)


@with_scipys_signature
def fmin_cg(**written: Any) -> Any:
    """`minimize` with method="CG", in the form of SciPy's `fmin_cg`."""
    return _line_search_method("cg", "fun nfev njev status", **written)


@with_scipys_signature
def fmin_ncg(**written: Any) -> Any:
    """`minimize` with method="Newton-CG", in the form of SciPy's `fmin_ncg`. `fprime` may be None."""
    return _line_search_method("newton-cg", "fun nfev njev nhev status", **written)


def _gradient(written: dict[str, Any]) -> UserCallable | bool | None:
    """Take `jac` from the keywords. With neither `fprime` nor `approx_grad`, f returns its gradient too."""
    fprime = written.pop("fprime", None)
    return None if written.pop("approx_grad", False) else fprime or True


@with_scipys_signature
def fmin_l_bfgs_b(func: UserCallable, x0: ArrayLike, **written: Any) -> tuple[Any, ...]:
    """`minimize` with method="L-BFGS-B", in the form of SciPy's `fmin_l_bfgs_b`."""
    if "factr" in written:
        written["ftol"] = written.pop("factr") * EPS
    result = _run("l-bfgs-b", func, x0, _gradient(written), written)
    names = {"grad": "jac", "task": "message", "funcalls": "nfev", "nit": "nit", "warnflag": "status"}
    details = {theirs: result.get(ours, 0) for theirs, ours in names.items()}
    return result.x, result.fun, details


@with_scipys_signature
def fmin_tnc(
    func: UserCallable, x0: ArrayLike, messages: int = 5, disp: int | None = None, **written: Any
) -> tuple[Any, ...]:
    """`minimize` with method="TNC", in the form of SciPy's `fmin_tnc`."""
    written["mesg_num"] = messages if disp is None else disp
    result = _run("tnc", func, x0, _gradient(written), written)
    return result.x, result.nfev, result.get("status", 0)


@with_scipys_signature
def fmin_slsqp(
    func: UserCallable,
    x0: ArrayLike,
    bounds: Sequence[object] | None = None,
    iprint: int = 1,
    disp: int | None = None,
    full_output: bool = False,
    **written: Any,
) -> Any:
    """`minimize` with method="SLSQP", in the form of SciPy's `fmin_slsqp`."""
    constraints, args = [], unpacked(written.get("args", ()))
    for kind, name in ("eq", "eqcons"), ("ineq", "ieqcons"):
        constraints += [{"type": kind, "fun": fun, "args": args} for fun in written.pop(name, ())]
        jac = written.pop(f"fprime_{name}", None)
        if fun := written.pop(f"f_{name}", None):
            constraints.append({"type": kind, "fun": fun, "jac": jac, "args": args})
    level = iprint if disp is None else disp
    written |= {
        "args": args,
        "iprint": level,
        "disp": level != 0,
        "bounds": bounds if bounds is None or len(bounds) else None,
    }
    result = _run("slsqp", func, x0, written.pop("fprime", None), written, constraints=constraints)
    details = result.fun, result.get("nit", 0), result.get("status", 0), result.message
    return (result.x, *details) if full_output else result.x
