"""Every Python example in the README and the docs, and every notebook."""

import re
from pathlib import Path

import jax
import pytest

from mgadmm_jax.driver import solve

from .support import long

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))]


COMPILED = "devices", "batches"  # whose examples take long
# Records the iterations and finishing steps of each plain call.
RECORDER = """
import mgadmm_jax.driver.solve as _solve

_counts, _originals = [], (_solve.solve_plainly, _solve.solve_regression)


def _recording(solver):
    def recorded(*arguments):
        if result := solver(*arguments):
            _counts.append(int(result.iterations + result.finishing_steps))
        return result

    return recorded


_solve.solve_plainly, _solve.solve_regression = map(_recording, _originals)
"""
# For each solve in turn, about twice what it takes. The last bound holds for all later ones.
BUDGETS = {
    "recipes": [100, 90, 200, 130, 100, 110, 320, 90, 110, 90, 280, 90, 800],
    "1_your_own_problem": [120, 70],
    "2_the_paper": [5000, 5000, 130, *[6000] * 10, 30],
    "3_graphical_lasso": [100],
    "4_robust_pca": [80],
    "5_batches_and_learning": [],  # whose solves are all under jit
    "6_insurance_claims": [200],
    "7_learning_a_controller": [],
}


def assert_within_budget(name, counts):
    bounds = BUDGETS[name] + BUDGETS[name][-1:] * (len(counts) - len(BUDGETS[name]))
    assert all(count <= bound for count, bound in zip(counts, bounds, strict=True)), str(counts)


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page",
    [long(page) if page.stem in COMPILED else page for page in filter(examples, PAGES)],
    ids=lambda page: page.name,
)
def test_the_examples_run(page, monkeypatch):
    """Their own assertions check the answers. They may change settings, as users do."""
    names = {"__name__": "__main__"}
    for name in ("solve_plainly", "solve_regression"):
        monkeypatch.setattr(solve, name, getattr(solve, name))  # so that it is restored
    try:
        for code in [RECORDER, *examples(page)]:
            exec(compile(code, str(page), "exec"), names)
    finally:
        jax.config.update("jax_enable_x64", False)
    assert "mg" in names
    if page.stem in BUDGETS:
        assert_within_budget(page.stem, names["_counts"])


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::ResourceWarning")
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_is_saved_with_its_plots_and_runs(path):
    def plots(notebook):
        return sum(
            "image/png" in out.get("data", {})
            for cell in notebook.cells
            for out in cell.get("outputs", [])
        )

    nbclient, nbformat = map(pytest.importorskip, ("nbclient", "nbformat"))
    notebook = nbformat.read(path, as_version=4)
    saved = plots(notebook)
    notebook.cells.insert(0, nbformat.v4.new_code_cell("%matplotlib inline" + RECORDER))
    notebook.cells.append(nbformat.v4.new_code_cell("print(*_counts)"))
    nbclient.execute(notebook, cwd=str(ROOT), timeout=300)
    assert plots(notebook) == saved > 0
    assert_within_budget(path.stem, list(map(int, notebook.cells[-1].outputs[0].text.split())))
