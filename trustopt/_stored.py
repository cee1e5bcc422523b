"""Lets pickles open that name a module which has since moved. A pickle names each class by its module."""

import sys
from importlib import import_module
from types import ModuleType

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
        name = f"trustopt.{old}"
        sys.modules[name] = import_module(f"trustopt.{new}")
        # If a pickle is the first to import trustopt, Python looks for each package on the way down.
        while (name := name.rpartition(".")[0]) not in sys.modules:
            sys.modules[name] = ModuleType(name)
