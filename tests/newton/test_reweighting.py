import numpy as np
import pytest
import scipy.optimize

import mgadmm_jax as mg
from benchmarks import checker, generators

from ..support import close, solve_quietly, solved, staged


def tall_lp():
    rng = np.random.default_rng(0)
    A = rng.normal(size=(600, 260))
    centre = A @ rng.normal(size=260)
    return rng.normal(size=260), A, centre - rng.random(600), centre + rng.random(600)


@pytest.mark.parametrize("hinge", [False, True])
def test_a_tall_penalized_qp_needs_few_factorisations(hinge):
    model = generators.penalized_qp(800, 400, hinge)
    result = solved(model, tol=1e-7)
    assert checker.penalized_qp_residual(model, result.solution.x, result.solution.z) <= 1.01e-7
    assert result.iterations < 600
    assert 0 < result.finishing_steps <= 12


@pytest.mark.usefixtures("x64")
def test_a_tall_lp_under_jit():
    q, A, lower, upper = tall_lp()
    result = staged(lambda q: mg.solve(mg.models.QP(np.zeros((260, 260)), q, A, lower, upper)))(q)
    exact = scipy.optimize.linprog(q, np.vstack([A, -A]), [*upper, *-lower], bounds=(None, None))
    assert result.converged
    close(result.objective, exact.fun)
    assert result.iterations < 600
    assert 0 < result.finishing_steps <= 12


def test_it_leaves_an_infeasible_problem_to_the_certificate():
    q, A, *_ = tall_lp()
    model = mg.models.QP(np.eye(260), q, A, np.ones(600), None)
    result = solve_quietly(model)
    assert result.status == mg.Status.PRIMAL_INFEASIBLE
    assert mg.verify(model, result).ok
