import dataclasses

import jax
import numpy as np
import pytest

import mgadmm_jax as mg

from ..support import MODELS, SMALL_QP, changed, solve_quietly, solved


@pytest.mark.parametrize("name", MODELS)
def test_a_solution_passes_and_a_forged_one_fails(name):
    model, result = MODELS[name], solved(MODELS[name])
    assert mg.verify(model, result)
    for field, part in vars(result.solution).items():
        if part is not None and field != "N":
            forged = dataclasses.replace(result.solution, **{field: part + 0.01})
            assert not mg.verify(model, dataclasses.replace(result, solution=forged)), field
    verdict = mg.verify(model, dataclasses.replace(result, objective=result.objective + 0.01))
    assert "objective error" in verdict.message


def test_a_status_is_not_taken_on_trust():
    result = dataclasses.replace(
        solve_quietly(SMALL_QP, max_iter=3), status=np.int32(0), dual_residual=0.0
    )
    assert not mg.verify(SMALL_QP, result)


@pytest.mark.parametrize("model", [changed("QP", l=SMALL_QP.u), changed("QP", A=0 * SMALL_QP.A)])
def test_a_certificate_passes_for_its_own_problem_only(model):
    result = solve_quietly(model)
    assert "certificate proves" in mg.verify(model, result).message
    assert not mg.verify(SMALL_QP, result)
    flipped = jax.tree.map(np.negative, result.certificate)
    assert not mg.verify(model, dataclasses.replace(result, certificate=flipped))


def test_a_batch_is_refused():
    with pytest.raises(ValueError, match="result is a batch"):
        mg.verify(SMALL_QP, jax.tree.map(lambda field: field[None], solved(SMALL_QP)))
