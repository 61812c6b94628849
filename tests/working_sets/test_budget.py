"""Wide fits with one constraint, against Clarabel."""

import cvxpy as cp
import numpy as np
import pytest

import mgadmm_jax as mg
from benchmarks import glm_cases
from mgadmm_jax import prox, smooth
from mgadmm_jax.estimators import GLMClassifier

from ..support import close, optimum, solved

pytestmark = pytest.mark.usefixtures("cpu_route")
RNG = np.random.default_rng(0)
F = glm_cases.correlated(RNG, 40, 600, 0.8)
b = F[:, ::100] @ RNG.uniform(0, 2, 6) + RNG.normal(size=40)
x = cp.Variable(600)
CASES = {
    "ball": ({"p": prox.L1Ball(6.0)}, 0, [cp.norm1(x) <= 6]),
    "signs in a ball": ({"p": prox.NonNegative() + prox.L1Ball(6.0)}, 0, [x >= 0, cp.sum(x) <= 6]),
    "simplex": ({"p": 3 * prox.Simplex(5.0)}, 0, [x >= 0, cp.sum(x) == 5]),
    "sum": ({"p": prox.L1(3.0), "A": np.ones((1, 600)), "c": -1.0}, 3, [cp.sum(x) == -1]),
}


@pytest.mark.parametrize("name", CASES)
def test_the_general_method_has_little_left_to_do(name):
    statement, weight, constraints = CASES[name]
    result = solved(mg.Problem(f=smooth.LeastSquares(F, b), **statement))
    cost = cp.sum_squares(F @ x - b) / 2 + weight * cp.norm1(x)
    close(result.objective, optimum(cost, *constraints))
    assert result.iterations <= 3


def test_a_budget_that_does_not_bind():
    result = solved(mg.Problem(f=smooth.LeastSquares(F, b), p=prox.L1(3.0) + prox.L1Ball(1e3)))
    close(result.objective, optimum(cp.sum_squares(F @ x - b) / 2 + 3 * cp.norm1(x)))


def test_an_estimator_keeps_its_intercept_out_of_the_budget():
    fitted = GLMClassifier(0, penalty=prox.L1Ball(2.0)).fit(F, b > 1)
    eta = F @ x + (intercept := cp.Variable())
    optimum(cp.sum(cp.logistic(eta)) - (b > 1) @ eta, cp.norm1(x) <= 2)
    close(np.append(fitted.coef_, fitted.intercept_), np.append(x.value, intercept.value), 1e-3)
    assert fitted.n_iter_ < 10
