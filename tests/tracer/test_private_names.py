"""A run gives the right answer, by finite differences, if another package drops a name that we rely on."""

import ast
import pkgutil
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import interpolate, stats

import trustopt
from trustopt._tracer import failures, private_names
from trustopt._tracer.rules.stand_ins import REPLACEMENTS, STAND_INS

KNOTS = np.linspace(0, 4, 9)
CUBIC = interpolate.interp1d(KNOTS, (KNOTS - 2) ** 2, "cubic")
SPLINE = interpolate.CubicSpline(KNOTS, (KNOTS - 2) ** 2)
NEEDED_BY = {
    # Each of these is least at 2. The mode of the gamma distribution is its shape minus 1.
    "_parse_args": lambda x: -stats.gamma.logpdf(x[0], 3),
    "_support_mask": lambda x: -stats.gamma.logpdf(x[0], 3),
    "_open_support_mask": lambda x: (stats.expon.cdf(x[0]) - (1 - np.exp(-2))) ** 2,
    "_kind": lambda x: CUBIC(x[0]) + 0.0,
    "_spline": lambda x: CUBIC(x[0]) + 0.0,
}
ATTRIBUTES = [(owner, name) for owner, names in private_names.SCIPY_ATTRIBUTES.items() for name in names]


def solve(f):
    result = trustopt.minimize(f, [1.7], bounds=[(0.5, 3.5)])
    assert result.success and result.x[0] == pytest.approx(2, abs=1e-5)
    return result.derivatives


@pytest.mark.parametrize(("owner", "name"), ATTRIBUTES)
def test_without_an_attribute_of_scipys(monkeypatch, owner, name):
    def hidden_from_us(self, wanted):
        if wanted == name and sys._getframe(1).f_globals["__name__"].startswith("trustopt."):
            raise AttributeError(name)
        return object.__getattribute__(self, wanted)

    assert solve(NEEDED_BY[name]) == "replayed autograd"
    monkeypatch.setattr(failures, "STRICT", False)
    monkeypatch.setattr(pkgutil.resolve_name(owner), "__getattribute__", hidden_from_us, raising=False)
    with pytest.warns(Warning, match="finite differences"):
        assert solve(NEEDED_BY[name]) == "finite differences"


@pytest.mark.filterwarnings("ignore:This function cannot be traced")
@pytest.mark.parametrize(
    "f",
    [NEEDED_BY["_kind"], lambda x: SPLINE(x[0]) + 0.0, lambda x: -stats.lognorm.logpdf(x[0], 1, 0, 2 * np.e)],
)
def test_when_scipy_renames_its_functions(monkeypatch, f):
    monkeypatch.setattr(failures, "STRICT", False)
    for name in private_names.SCIPY_FUNCTIONS:
        monkeypatch.delitem(STAND_INS if name in STAND_INS else REPLACEMENTS, name)
    solve(f)


@pytest.mark.parametrize(("module", "name"), private_names.AUTOGRAD_INTERNALS)
def test_the_loss_of_each_internal_of_autograds_is_noticed(monkeypatch, module, name):
    monkeypatch.delattr(sys.modules[module], name)
    imported_anew = runpy.run_path(private_names.__file__)
    with pytest.raises(failures.Untraceable, match=f"lacks {module}.{name}"):
        imported_anew["require_autograd_internals"]()


WITHOUT_INTERNALS = """
import sys, types
import autograd.extend, autograd.numpy as anp

for module, name in {names}:
    lacking = types.ModuleType(module)  # A copy, so that autograd's own code keeps working.
    vars(lacking).update(item for item in vars(sys.modules[module]).items() if item[0] != name)
    sys.modules[module] = lacking
import trustopt

result = trustopt.minimize(lambda x: anp.sum(anp.cosh(x - 2)), [1.0, 3.5])
print(result.derivatives, result.success, abs(result.x - 2).max() < 1e-5)
"""


def test_the_package_imports_and_solves_without_autograds_internals():
    program = WITHOUT_INTERNALS.format(names=private_names.AUTOGRAD_INTERNALS)
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True)
    assert done.stdout.strip() == "finite differences True True"
    assert "this version of autograd lacks" in done.stderr


def test_no_other_module_imports_a_private_name():
    found = []
    for path in Path(trustopt.__file__).parent.rglob("*.py"):
        for node in ast.parse(path.read_text("utf-8")).body:
            if isinstance(node, ast.ImportFrom) and not node.level:
                found += [f"{node.module}.{alias.name}" for alias in node.names]
    private = {name for name in found if name.startswith(("numpy", "scipy", "functools")) and "._" in name}
    of_autograd = {name for name in found if name.startswith("autograd.")}
    internal = {name for name in of_autograd if not name.startswith("autograd.extend.")}
    assert private == set()
    assert internal <= {"autograd.tracer.Box", "autograd.tracer.getval", "autograd.tracer.isbox"}
