import numpy as np
import pytest

import mgadmm_jax as mg

from ..support import SMALL_QP, changed, close, solve_quietly, solved

OFF = dict.fromkeys(("scale", "adapt", "accelerate", "polish", "detect"), False)
ROWS = np.logspace(-3, 3, 20)
BADLY_SCALED = changed("QP", A=ROWS[:, None] * SMALL_QP.A, l=ROWS * SMALL_QP.l, u=ROWS * SMALL_QP.u)


@pytest.mark.parametrize(
    ("switch", "model", "sigma"),
    [
        ({"scale": True}, BADLY_SCALED, 1.0),
        ({"adapt": True}, SMALL_QP, 1e-4),
        ({"accelerate": "anderson"}, SMALL_QP, 0.01),
        ({"polish": True}, SMALL_QP, 0.01),
    ],
    ids=["scale", "adapt", "anderson", "polish"],
)
def test_each_switch_saves_iterations_and_keeps_the_answer(switch, model, sigma):
    tuned = solved(model, method=mg.MGADMM(sigma=sigma, **OFF | switch), tol=1e-9)
    plain = solve_quietly(model, method=mg.MGADMM(sigma=sigma, **OFF), tol=1e-9, max_iter=10_000)
    assert tuned.iterations < 0.7 * plain.iterations
    close(tuned.objective, solved(SMALL_QP, tol=1e-9).objective, 1e-7)


def test_halpern_keeps_the_answer():
    result = solved(SMALL_QP, method=mg.MGADMM(accelerate="halpern", polish=False), tol=1e-9)
    close(result.objective, solved(SMALL_QP, tol=1e-9).objective, 1e-7)


def test_without_detection_an_infeasible_problem_runs_out_of_iterations():
    model = changed("QP", l=SMALL_QP.u)
    assert solve_quietly(model).status == mg.Status.PRIMAL_INFEASIBLE
    result = solve_quietly(model, method=mg.MGADMM(sigma=1.0, **OFF), max_iter=2000)
    assert result.status == mg.Status.MAX_ITERATIONS
