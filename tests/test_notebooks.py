"""The notebooks run, their output bears out their prose, and they are stored clean."""

import re
import runpy

import nbformat
import pytest
from markdown_pages import ROOT, broken_links

TOOL = runpy.run_path(str(ROOT / "examples" / "notebooks" / "refresh.py"))
every_notebook = pytest.mark.parametrize("path", TOOL["NOTEBOOKS"], ids=lambda path: path.stem)

CLAIMS = {
    # What each notebook's prose says, as a last cell that sees its variables.
    "1-getting-started": """
assert result.success and np.allclose(result.x, 1)
assert result.history[-1]["gnorm"] < 1e-4 * result.history[-5]["gnorm"]
for fun, start, wrong, right in [(two_wells, [1, 0], [0, 0], [0, 1]), (tiny_rosenbrock, x0, x0, [1, 1])]:
    theirs, ours = scipy.optimize.minimize(fun, start), trustopt.minimize(fun, start)
    assert theirs.success and np.allclose(theirs.x, wrong, atol=1e-4)
    assert ours.success and np.allclose(abs(ours.x), right, atol=1e-4)
""",
    "2-trust-regions-in-pictures": """
assert f(x - g / h) > f(x) > f(x - radius)
assert any(state.trial.ratio < 0 for state in states[:8])
assert all(state.accepted == (state.trial.ratio > 0.15) for state in states[:8])
assert np.allclose(states[-1].point.x, 1)
""",
    "3-gltr-policies": """
st, _, few, ninety, optimal = steps
assert few.decrease - st.decrease > (best - st.decrease) / 2
assert ninety.products == optimal.products and ninety.decrease < optimal.decrease
assert (runs.xs("CRAGGLVY", axis=1, level="problem").nunique() == 1).all()
evaluations, products = (runs[cost].drop(columns="CRAGGLVY").T for cost in ("evaluations", "products"))
saved = evaluations.rsub(evaluations["ST"], axis=0)
assert (saved[POLICIES[1:]] > 0).all(axis=None) and (saved["90%(ST+5)"] > saved["optimal"] / 2).all()
assert (products["optimal"] > products["90%(ST+5)"]).all()
""",
    "4-fitting-with-standard-errors": """
assert np.allclose(fit.standard_errors() / repeats.std(), 1, atol=0.25)
assert high[1] - short.x[1] > 2 * (short.x[1] - low[1])
assert abs(robust[1] - truth["lifetime"]) < abs(plain[1] - truth["lifetime"]) / 5
assert (bearings["95% from"] < bearings["truth"]).all() and (bearings["truth"] < bearings["to"]).all()
assert np.isclose(vague.cost, fit.cost) and str(vague.summary()).count("not determined") == 2
""",
    "5-large-sparse-problem": """
assert np.diff(H.indptr).max() == 7
assert table["success"].all() and np.allclose(table["area"], result.fun, rtol=1e-8)
assert table.loc["steihaug", "factorizations"] == 0 and table.loc["steihaug", "products"] > 200
assert table.loc["exact", "factorizations"] < table.loc["steihaug", "products"] / 10
""",
    "6-your-own-step": """
solved = {label: sum(row.solved for row in comparison if row.method == label) for label in methods}
assert solved["first try"] < 0.75 * solved["repaired"] and solved["repaired"] >= solved["exact"] - 1
assert 0.75 < comparison.ratio("repaired", "exact", "nfev") < 1.33
""",
    "7-cubic-regularization": """
assert step.s[0] != 0 and np.isclose(m(step.s), searched) and np.isclose(step.decrease, -searched)
assert result.success and np.allclose(result.x, 1)
solved = {label: sum(row.solved for row in comparison if row.method == label) for label in methods}
assert min(solved.values()) > 0.85 * solved["auto"]
assert 1.15 < comparison.ratio("ARC", "exact", "nfev") < 1.55
assert 0.85 < comparison.ratio("ARC, scaled", "ARC", "nfev") < 1.15
""",
    "8-many-fits": """
assert fits.success[brightness > 50].all() and (~fits.success[brightness == 0]).mean() > 0.2
assert np.isnan(error[~fits.success]).all() and not clear[brightness == 0].any()
assert abs(misses.mean()) < 0.2 and 0.9 < misses.std() < 1.15
for low, high in intervals["bootstrap"], intervals["profile"]:
    assert high - dim.x[1] > 1.5 * (dim.x[1] - low) > 0
""",
    "9-fitting-an-ode": """
assert result.success and result.derivatives == "replayed autograd"
assert all(low[name] < value < high[name] for name, value in truth.items())
assert number + 5 * number_error < 1
assert theirs.nfev > 3 * result.nfev and theirs.fun > result.fun - 0.01
""",
    "10-the-five-papers": """
assert np.allclose(step("dogleg").s, step("steihaug").s) and step("cauchy").decrease < step("dogleg").decrease
assert np.allclose(step("gltr", 0.9).s, step("exact", 0.9).s)
assert step("steihaug", 0.9).decrease < 0.9 * step("gltr", 0.9).decrease
assert he.l == 2 and np.isclose(he.decrease, step("exact", 0.9).decrease)
assert hard["exact"].exit == "hard-case" and np.isclose(hard["bordered"].decrease, hard["exact"].decrease)
assert hard["gltr"].decrease < 0.6 * hard["exact"].decrease
assert np.allclose(walled.s, [0.4, 0.5], atol=1e-4) and walled.row_multipliers[0] > 0
assert np.isclose(np.linalg.norm(cdt.s - centre), 0.9) and cdt.norm < 1.5 + 1e-8
share, products = table["share of the best"], table["products"]
assert share["cauchy"] < 0.5 < share["steihaug"] < 0.99
assert (share[["gltr", "cg-pc", "bordered"]] > 0.9999).all()
assert products["steihaug"] < products["gltr"] < products["cg-pc"] and products["gltr"] < products["bordered"]
""",
    "11-optimal-control": """
assert result.success and result.x["speed"][steps // 2] == 1.5 and abs(ends(result.x)).max() < 1e-9
assert np.isclose(0.01 * price, again.fun - result.fun, rtol=0.03)
assert calm.success and calm.fun > result.fun and np.isclose(abs(near.fun(calm.x)).max(), 0.55)
assert slow.status == 10
""",
}


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", ())]


def pictures(notebook):
    return sum("image/png" in output.get("data", ()) for output in outputs(notebook))


def complaints(notebook):
    return [out for out in outputs(notebook) if out.output_type == "error" or out.get("name") == "stderr"]


@every_notebook
def test_runs_and_bears_out_its_prose(path):
    stored, notebook = (nbformat.read(path, as_version=4) for _ in range(2))
    notebook.cells.append(nbformat.v4.new_code_cell(CLAIMS[path.stem]))
    TOOL["execute"](notebook)
    assert complaints(notebook) == []
    assert pictures(notebook) == pictures(stored) > 0


@every_notebook
def test_is_stored_with_its_output_and_nothing_of_the_machine(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    counts = [cell.execution_count for cell in notebook.cells if cell.cell_type == "code"]
    assert counts == list(range(1, len(counts) + 1)), "Run `make pictures`."
    assert complaints(notebook) == []
    assert notebook.metadata == TOOL["METADATA"]
    assert not any(cell.metadata for cell in notebook.cells)
    for output in outputs(notebook):
        text = output.get("text") or output.data["text/plain"]
        assert not re.search(r"(?<!\w)/\w+/\w|[A-Z]:\\| at 0x", text), text
    assert path.stat().st_size < 250_000


@every_notebook
def test_uses_public_names_and_links_that_resolve(path):
    for cell in nbformat.read(path, as_version=4).cells:
        if cell.cell_type == "code":
            assert not re.search(r"(\.|import )_[a-zA-Z]", cell.source), cell.source
        else:
            assert broken_links(cell.source, path) == []
