"""The graphical lasso's start on working sets, against its optimality conditions."""

import numpy as np
import pytest

import mgadmm_jax as mg
from mgadmm_jax.models import InverseCovariance
from mgadmm_jax.working_sets.precision import sparse_precision

from ..support import close, solve_quietly, solved

pytestmark = pytest.mark.usefixtures("cpu_route")
RNG = np.random.default_rng(0)
SCALES = 10 ** RNG.uniform(-2, 2, 200)
DATA = RNG.normal(size=(80, 200)) @ (np.eye(200) + 0.8 * np.eye(200, k=1)) + RNG.normal(
    size=(80, 1)
)
S = np.corrcoef(DATA.T) * np.outer(SCALES, SCALES)


def weights(alpha):
    return alpha * np.outer(SCALES, SCALES) * (1 - 0.9 * np.eye(200))


def assert_optimal(X, alpha, zeros=False):
    pull = (np.linalg.inv(X) - S) / weights(alpha)
    close(pull[X != 0], np.sign(X[X != 0]), 5e-3)
    assert np.all((abs(pull) <= 1.005) | zeros) and not np.any(X * zeros)


def test_a_singular_covariance_in_any_units_with_fixed_zeros():
    zeros = np.eye(200, k=2, dtype=bool) | np.eye(200, k=-2, dtype=bool)
    result = solved(InverseCovariance(S, weights(0.3), zeros=zeros))
    assert_optimal(result.solution.precision, 0.3, zeros)
    assert result.iterations == 1


def test_a_path():
    path = mg.solve_path(lambda alpha: InverseCovariance(S, weights(alpha)), [0.4, 0.3])
    assert_optimal(path.solution.precision[1], 0.3)
    assert path.iterations.tolist() == [1, 1]


@pytest.mark.parametrize(
    ("covariance", "alpha", "in_time"),
    [(S, 1e-3, True), (S, 0.3, False), (S - 0.9 * np.diag(S.diagonal()), 0.01, True)],
    ids=["dense", "late", "indefinite"],
)
def test_it_leaves_other_cases_to_the_general_method(covariance, alpha, in_time):
    assert sparse_precision(covariance, weights(alpha), None, 1e-6, lambda: in_time) is None


def test_a_small_limit_counts_the_iterations_of_the_general_method():
    result = solve_quietly(InverseCovariance(S, weights(0.3)), max_iter=2)
    assert result.status == mg.Status.MAX_ITERATIONS
