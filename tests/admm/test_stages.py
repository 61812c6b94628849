import dataclasses

import jax
import numpy as np

import mgadmm_jax as mg
from benchmarks import checker
from mgadmm_jax.admm.stages.stage import Stage, chain
from mgadmm_jax.base.pytrees import pytree

from ..support import SMALL_QP, close, solved, staged


def test_a_new_stage_needs_no_change_to_the_loop(monkeypatch):
    @pytree
    class Fixed(Stage):
        def wrap(self, step, memory):
            return dataclasses.replace(step, sigma=0.7 + 0 * step.sigma)

    method = mg.MGADMM(
        1.5, 3.0, scale=True, adapt=False, accelerate=False, polish=False, detect=False
    )
    expected = solved(SMALL_QP, method=dataclasses.replace(method, sigma=0.7))
    monkeypatch.setattr("mgadmm_jax.driver.plan.chain", lambda *stages: chain(*stages, Fixed()))
    with jax.enable_x64(True):
        result = staged(lambda: mg.solve(SMALL_QP, method=method))()
    assert float(result.sigma) == 0.7
    close(np.asarray(result.solution.x), expected.solution.x, 1e-5)


def test_a_growing_sigma_gets_near_sooner_and_still_converges():
    rng = np.random.default_rng(0)
    M = rng.random((400, 3)) @ rng.random((3, 40)) + 0.01 * rng.laplace(size=(400, 40))
    model, fixed = mg.models.RobustPCA(M), mg.MGADMM(sigma=400**-0.5 / abs(M).mean())
    best = solved(model, tol=1e-8)
    excess = [
        checker.robust_pca_objective(
            model, mg.solve(model, method=method, tol=0, max_iter=20).solution.low_rank
        )
        - best.objective
        for method in (None, fixed)
    ]
    assert 0 < excess[0] < excess[1] / 3
    assert solved(model, init=best).iterations <= 10
