"""(91) on fewer rows and columns, against the same solve without them."""

import dataclasses

import numpy as np
import pytest

import mgadmm_jax as mg
from benchmarks import checker, generators
from mgadmm_jax.driver import plain, restriction

from ..support import close, solve_quietly, solved

pytestmark = pytest.mark.usefixtures("cpu_route")
MODEL = generators.penalized_qp(120, 400, hinge=True)
MODEL = dataclasses.replace(MODEL, d=MODEL.c - 15)


@pytest.fixture
def parts(monkeypatch):
    """The results on working sets, which even this small problem now gets."""
    found, original = [], plain.on_working_sets

    def recorded(*arguments):
        warm, results = original(*arguments)
        found.extend(results)
        return warm, results

    monkeypatch.setattr("mgadmm_jax.models.penalized_qp.SMALLEST_RESTRICTED", 0)
    monkeypatch.setattr(plain, "FIRST_ITERATIONS", 30)
    monkeypatch.setattr(plain, "on_working_sets", recorded)
    return found


@pytest.mark.parametrize("margin", [0.3, -0.1], ids=["with room", "too small"])
def test_the_answer_is_that_of_the_whole_problem(margin, parts, monkeypatch):
    monkeypatch.setattr(restriction, "MARGIN", margin)
    F = MODEL.Q.F
    model = MODEL if margin > 0 else dataclasses.replace(MODEL, Q=F.T @ F)
    result = solved(model)
    assert parts and len(parts[0].solution.x) < 300
    assert result.iterations > sum(part.iterations for part in parts)
    assert np.all(np.diff(result.history.iteration) >= 0)
    whole = solved(MODEL, method=mg.MGADMM(accelerate="anderson"))
    close(checker.penalized_qp_objective(MODEL, result.solution.x), whole.objective)
    assert mg.verify(model, result).ok


def test_all_rounds_share_the_limit(parts):
    result = solve_quietly(MODEL, tol=1e-14, max_iter=100)
    assert parts and result.iterations <= 100
