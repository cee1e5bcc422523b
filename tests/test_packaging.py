"""What importing the package loads, and which of its modules may import which."""

import ast
import subprocess
import sys
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

from trustopt._core import arrays

ROOT = Path(__file__).parents[1]
OPTIONAL = "cloudpickle dask distributed IPython jax matplotlib pandas statsmodels torch tqdm"
LAYERS = [
    # From low to high. A part imports only from itself and from lower lines.
    "_core cutest_like_problems",
    "_linalg _tracer",
    "_objectives",
    "rules models _distributed _result",
    "steps _loop",
    "stopping _constraints",
    "_solve",
    "_fitting",
    "optimize",
    "_api _many",
    "_compare _scipy_method _stored",
    "plots",
    "_cli",
    "trustopt",
    "__main__",
]
LEVELS = {part: level for level, line in enumerate(LAYERS) for part in line.split()}
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for package in ("trustopt", "cutest_like_problems")
    for path in (ROOT / package).rglob("*.py")
}


def part_of(module):
    return module.removeprefix("trustopt.").partition(".")[0]


def imported_by(module):
    """The project's modules that this one imports, within functions and for type checking too."""
    package = ".".join(FILES[module].parent.relative_to(ROOT).parts)
    names = set()
    for node in ast.walk(ast.parse(FILES[module].read_text("utf-8"))):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            source = resolve_name("." * node.level + (node.module or ""), package)
            names |= {name if (name := f"{source}.{a.name}") in FILES else source for a in node.names}
    return names & FILES.keys()


@pytest.fixture(scope="module")
def imports():
    return {module: imported_by(module) for module in FILES}


def test_every_part_has_a_layer():
    assert {part_of(module) for module in FILES} == LEVELS.keys()


def test_imports_point_down(imports):
    upward = [
        f"{module} imports {other}"
        for module, others in imports.items()
        for other in others
        if part_of(other) != part_of(module) and LEVELS[part_of(other)] >= LEVELS[part_of(module)]
    ]
    assert upward == []


def is_in_the_tracer(module):
    return part_of(module) == "_tracer"


def test_the_tracer_is_used_only_through_its_top_module(imports):
    used = {other for module, others in imports.items() if not is_in_the_tracer(module) for other in others}
    assert set(filter(is_in_the_tracer, used)) == {"trustopt._tracer"}


def test_the_tracer_knows_arrays_and_bounds_but_nothing_of_the_optimizer():
    allowed = {*vars(arrays), "Box", "Structure", "Extended", "Grid"}
    imported = {
        alias.name
        for module in filter(is_in_the_tracer, FILES)
        for node in ast.walk(ast.parse(FILES[module].read_text("utf-8")))
        if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("trustopt._core")
        for alias in node.names
    }
    assert imported and imported <= allowed


def test_no_modules_import_each_other_in_a_cycle(imports):
    assert set(TopologicalSorter(imports).static_order()) == FILES.keys()  # A CycleError lists the cycle.


@pytest.mark.parametrize(
    ("package", "other"), [("trustopt", "cutest_like_problems"), ("cutest_like_problems", "trustopt")]
)
def test_import_loads_no_optional_package(package, other):
    program = f"import sys, {package}; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", program], text=True).split())
    assert package in loaded
    assert loaded & {other, *OPTIONAL.split()} == set()


def test_the_recorders_packages_import_one_way(imports):
    order = ["values", "instrument", "rules", "record"]
    ranks = {
        module: rank
        for module in FILES
        for rank, package in enumerate(order)
        if f"{module}.".startswith(f"trustopt._tracer.{package}.")
    }
    upward = [(a, b) for a in ranks for b in imports[a] if ranks.get(b, 0) > ranks[a]]
    assert len(set(ranks.values())) == len(order) and upward == []
