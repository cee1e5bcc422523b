"""Lets pickles open that name a module which has since moved. A pickle names each class by its module."""

import sys
from importlib import import_module

MOVED = {
    "_state": "_core.state",
    "_auto.step": "steps.auto.step",
    "_constrained.cdt.dense": "steps.cdt.dense",
    "_constrained.inequality.solve": "steps.linear_inequalities.solve",
    "_uncertainty.inverse": "_result.uncertainty.inverse_forms",
    "_radius.rules": "rules",
    "_radius.wrappers": "rules",
    **{
        f"_steps.{name}": f"steps.{name}"
        for name in (
            "bordered",
            "cauchy",
            "cg_pc",
            "dogleg",
            "exact",
            "gltr",
            "modified_cg",
            "steihaug",
            "subspace_2d",
        )
    },
}


def register_moved_modules() -> None:
    for old, new in MOVED.items():
        sys.modules[f"trustopt.{old}"] = import_module(f"trustopt.{new}")
