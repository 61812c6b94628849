import dataclasses

import jax
import numpy as np
import pytest

import mgadmm_jax as mg
from benchmarks import generators
from mgadmm_jax.base.pytrees import pytree
from mgadmm_jax.stages.stage import Stage, chain

from ..support import SMALL_QP, close, equations, solved


def test_a_new_stage_needs_no_change_to_the_loop(monkeypatch):
    @pytree
    class Fixed(Stage):
        def wrap(self, step, own):
            return dataclasses.replace(step, sigma=0.7 + 0 * step.sigma)

    method = mg.MGADMM(
        1.5, 3.0, scale=True, adapt=False, accelerate=False, polish=False, detect=False
    )
    expected = solved(SMALL_QP, method=dataclasses.replace(method, sigma=0.7))
    monkeypatch.setattr("mgadmm_jax.driver.plan.chain", lambda *stages: chain(*stages, Fixed()))
    with jax.enable_x64(True):
        result = jax.jit(lambda: mg.solve(SMALL_QP, method=method))()
    assert float(result.sigma) == 0.7
    close(np.asarray(result.solution.x), expected.solution.x, 1e-5)


@pytest.mark.usefixtures("x64")
def test_the_surrogate_leaves_one_decomposition_for_each_check():
    S = generators.sample_covariance(np.random.default_rng(0), 64)[0]
    found = equations(jax.make_jaxpr(mg.solve)(mg.models.InverseCovariance(S, 0.1)).jaxpr)
    runs = [eqn.params["jaxpr"].jaxpr for eqn in found if eqn.primitive.name == "scan"]
    assert runs
    assert not any(eqn.primitive.name == "eigh" for run in runs for eqn in equations(run))
