import jax
import numpy as np
import pytest

import mgadmm_jax as mg

from ..support import MODELS, SMALL_QP, changed, close, compilations, solved


def test_a_batch_in_chunks_gives_each_member_its_own_answer(capsys):
    costs = np.random.default_rng(0).normal(size=(11, 12)) * np.logspace(-2, 3, 11)[:, None]
    lower = np.tile(SMALL_QP.l, (11, 1))
    lower[3], costs[7, 0] = SMALL_QP.u, np.nan

    def build(data):
        return changed("QP", q=data["q"], l=data["l"])

    with jax.checking_leaks(), pytest.warns(mg.ConvergenceWarning, match="2 of 11 .* Number 3"):
        batch = mg.solve_batch(build, {"q": costs, "l": lower}, chunk_size=4, verbose=True)
    assert batch.status[[3, 7]].tolist() == [mg.Status.PRIMAL_INFEASIBLE, mg.Status.INVALID_INPUT]
    assert "11/11" in capsys.readouterr().err
    assert "9 SOLVED" in repr(batch)
    for index in np.flatnonzero(batch.converged):
        close(batch.objective[index], solved(changed("QP", q=costs[index])).objective)


def test_a_path_is_warm_started_and_compiled_once():
    alphas = np.geomspace(0.2, 0.1, 12)

    def build(alpha):
        return changed("InverseCovariance", alpha=alpha)

    options = {"method": mg.MGADMM(accelerate=False), "tol": 1e-9, "compile": True}
    mg.solve_path(build, alphas[:2], **options)
    with compilations() as seen:
        path = mg.solve_path(build, alphas, **options)
    assert not seen
    alone = [solved(build(alpha), **options) for alpha in alphas]
    close(path.solution.precision, [result.solution.precision for result in alone], 1e-6)
    assert path.iterations.sum() < sum(result.iterations for result in alone)


@pytest.mark.parametrize("many", [mg.solve_batch, mg.solve_path])
def test_members_need_a_common_axis(many):
    with pytest.raises(ValueError, match="common, non-empty first axis"):
        many(lambda _: MODELS["QP"], (np.ones(2), np.ones(3)))
