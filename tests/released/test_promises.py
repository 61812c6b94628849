"""What a release has promised: its pickles open, and the imports in its manual work."""

import gzip
import importlib
import pickle
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import mgadmm_jax as mg

from ..support import close, long_unless, solve_quietly, solved
from . import objects

RELEASES = "ffa34ac", "2e0a1a5", "5daf420"
PICKLES = [Path(__file__).with_name(f"{commit}.pickle.gz") for commit in RELEASES]
ADDED = [(1, "second"), (2, "second"), (2, "third")]
# scikit-learn warns of any estimator that another of its versions stored.
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


def opened(path):
    with gzip.open(path) as file:
        return pickle.load(file)


@pytest.fixture(params=PICKLES, ids=lambda path: path.name[:7])
def stored(request):
    return opened(request.param)


@pytest.mark.parametrize("path", long_unless(PICKLES, PICKLES[0]), ids=lambda path: path.name[:7])
def test_the_pickles_open_before_the_package_is_imported(path):
    code = f"import gzip, pickle; print(pickle.load(gzip.open({str(path)!r}))['results']['QP'])"
    assert "SOLVED" in subprocess.check_output([sys.executable, "-c", code], text=True)


def test_stored_terms_operators_and_estimators_compute_what_they_did(stored):
    for now, then in zip(objects.readings(stored), stored["readings"], strict=True):
        close(now, then, 1e-4)
    assert stored["statuses"] == list(mg.Status)
    assert stored["verdict"].ok


@pytest.mark.parametrize("name", objects.problems())
def test_a_stored_result_is_whole_and_starts_its_stored_problem(stored, name):
    problem, result = stored["problems"][name], stored["results"][name]
    again = solve_quietly(problem, init=result)
    assert jax.tree.structure(result) == jax.tree.structure(again)
    assert again.status == result.status
    assert mg.Status(int(result.status)).name in repr(result)
    assert result.history.iteration[-1] == result.iterations
    assert mg.verify(problem, result)
    if result.converged:
        close(again.objective, stored["objectives"][name])


@pytest.mark.parametrize(("release", "part"), ADDED)
def test_what_later_releases_added_is_whole_too(release, part):
    stored = opened(PICKLES[release])[part]
    for name, problem in stored["problems"].items():
        result = stored["results"][name]
        again = solved(problem, init=result)
        assert jax.tree.structure(result) == jax.tree.structure(again)
        close(again.objective, result.objective)
    close(objects.scores(stored["estimators"]), stored["scores"])


def test_stored_methods_solve(stored):
    for method in stored["methods"]:
        result = solved(stored["problems"]["QP"], method=method)
        close(result.objective, stored["objectives"]["QP"], 1e-4)


def test_a_result_survives_its_own_pickle():
    result = solved(objects.problems()["QP"])
    jax.tree.map(np.testing.assert_array_equal, pickle.loads(pickle.dumps(result)), result)


@pytest.mark.parametrize(
    ("module", "names"),
    [
        ("base.pytrees", "Data pytree"),
        ("prox.term", "Norm Indicator Cone ProxTerm"),
        ("problem.model", "Model"),
        ("problem.form", "side slack"),
        ("estimators", "GraphicalLasso"),
        ("cvxpy_backend", "MGADMMSolver"),
        ("plot", "convergence"),
    ],
)
def test_the_imports_of_the_released_manual(module, names):
    assert set(names.split()) <= set(vars(importlib.import_module(f"mgadmm_jax.{module}")))


def test_a_term_written_as_the_released_manual_shows():
    from mgadmm_jax.base.pytrees import Data, pytree
    from mgadmm_jax.prox.term import Norm

    @pytree
    class Ramp(Norm):
        weight: Data = 1.0
        polyhedral = True

        def value(self, x):
            return (self.weight * x.clip(0)).sum()

        def kernel(self, v, step):
            return v - v.clip(0, step * self.weight)

    problem = mg.Problem(f=mg.smooth.LeastSquares(1, [3.0, -1.0]), p=Ramp(2.0))
    close(solved(problem).solution.x, [1, -1])
