import jax
import numpy as np
import pytest

import mgadmm_jax as mg
from benchmarks import generators
from mgadmm_jax.models import InverseCovariance

from ..support import close, solve_quietly, solved, staged

S = generators.sample_covariance(np.random.default_rng(0), 130)[0]
ALPHA = 0.05


def kkt_error(X, S=S, alpha=ALPHA):
    """How far inverse(X) - S is from the subgradients of the penalty."""
    slope, weights = np.linalg.inv(np.float64(X)) - S, alpha * (1 - np.eye(len(S)))
    return abs(
        np.where(X == 0, np.maximum(abs(slope) - weights, 0), slope - weights * np.sign(X))
    ).max()


def checks(result):
    return len(np.unique(result.history.iteration))


@pytest.mark.parametrize(("alpha", "tol"), [(ALPHA, 1e-6), (ALPHA, 1e-11), (1e-3, 1e-6)])
def test_two_exact_steps_are_enough(alpha, tol):
    result = solved(InverseCovariance(S, alpha), tol=tol)
    assert kkt_error(result.solution.precision, alpha=alpha) < 50 * tol
    assert checks(result) <= 3
    assert 0 < result.finishing_steps < result.iterations


@pytest.mark.parametrize("limit", [1, 2, 7])
def test_its_steps_count_against_the_limit(limit):
    result = solve_quietly(InverseCovariance(S, ALPHA), max_iter=limit)
    assert result.status == mg.Status.MAX_ITERATIONS
    assert result.iterations == limit


def test_a_warm_start_goes_on_with_its_sigma():
    cold = solved(InverseCovariance(S, 1e-3))
    assert cold.sigma > 10
    assert solved(InverseCovariance(S, 1e-3), init=cold).iterations == 1


def test_float32():
    result = solved(InverseCovariance(np.float32(S), ALPHA))
    assert kkt_error(result.solution.precision) < 5e-3


def test_groups_and_zeros_agree_with_plain_steps():
    distance = abs(np.subtract.outer(np.arange(130), np.arange(130)))
    model = InverseCovariance(S, 0.5, distance - 1, 2, zeros=distance > 100)
    result, plain = solved(model), solved(model, method=mg.MGADMM(accelerate=False))
    close(result.solution.precision, plain.solution.precision, 1e-4)
    assert result.finishing_steps > plain.finishing_steps == 0


@pytest.mark.usefixtures("x64")
def test_under_jit_and_grad():
    def objective(alpha):
        result = mg.solve(InverseCovariance(S, alpha))
        return result.objective, result

    slope, result = staged(jax.grad(objective, has_aux=True))(ALPHA)
    X = np.asarray(result.solution.precision)
    assert kkt_error(X) < 5e-5
    assert result.finishing_steps > 0
    close(slope, abs(X).sum() - X.trace(), 1e-4)
