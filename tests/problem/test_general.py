import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from sklearn.datasets import load_breast_cancer

import mgadmm_jax as mg
from benchmarks.planted import Structure
from benchmarks.suites.reliability import recovered

from ..support import close, compilations, optimum, seeds, solve_quietly, solved

TARGET = np.array([3.0, -0.5, 1.0])


def test_constrained_logistic_regression_with_a_plain_callable():
    features, classes = load_breast_cancer(return_X_y=True)
    signed = (2 * classes[:, None] - 1) * (features - features.mean(axis=0)) / features.std(axis=0)
    H, c = np.random.default_rng(0).normal(size=(5, 30)), np.full(5, -0.5)
    problem = mg.Problem(
        f=lambda x: jnp.logaddexp(0, -signed @ x).sum(),
        p=mg.prox.L1(2.0),
        A=H,
        q=mg.prox.NonNegative(),
        B=1,
        c=c,
    )
    result, x = solved(problem), cp.Variable(30)
    close(result.objective, optimum(cp.sum(cp.logistic(-signed @ x)) + 2 * cp.norm1(x), H @ x <= c))
    assert result.solution.y.min() >= 0
    assert np.any(result.solution.x == 0)


def test_total_variation_with_a_matrix_free_operator():
    noisy = np.random.default_rng(0).normal(size=(6, 5))
    steps = mg.operators.Function(lambda X: jnp.diff(X, axis=0), noisy.shape)
    result = solved(
        mg.Problem(f=mg.smooth.LeastSquares(1, noisy), A=steps, q=mg.prox.L1(0.3), B=-1)
    )
    X = cp.Variable(noisy.shape)
    close(
        result.objective, optimum(cp.sum_squares(X - noisy) / 2 + 0.3 * cp.sum(cp.abs(cp.diff(X))))
    )
    close(result.solution.x, X.value, 1e-4)


def test_a_term_of_the_constraint_and_a_users_own_prox():
    class Ridge:
        def __call__(self, x):
            return x @ x / 2

        def prox(self, v, step):
            return v / (1 + step)

    A, x = np.random.default_rng(0).normal(size=(4, 3)), cp.Variable(3)
    f = mg.smooth.Linear(TARGET) + mg.smooth.OfConstraint(lambda image: jnp.exp(image).sum())
    result = solved(mg.Problem(f=f, p=Ridge(), A=A, q=mg.prox.Box(-1, 1), B=-1))
    close(
        result.objective,
        optimum(TARGET @ x + cp.sum(cp.exp(A @ x)) + cp.sum_squares(x) / 2, cp.abs(A @ x) <= 1),
    )


@settings(max_examples=settings().max_examples // 2)
@given(seed=seeds)
def test_a_planted_solution_is_recovered(seed):
    rng = np.random.default_rng(seed)
    assert recovered((Structure.drawn(rng), Structure.drawn(rng)), seed)[0] == "solved"


def test_a_callable_is_never_stale_and_compiles_once():
    target, weight = TARGET, 1.0

    def distance(x):
        return weight * jnp.sum((x - target) ** 2) / 2

    problem = mg.Problem(f=distance, p=mg.prox.L1(1.0), x_shape=3)
    close(solved(problem).solution.x, [2, 0, 0])
    target, weight = 2 * TARGET, 2.0
    with compilations() as seen:
        close(solved(problem).solution.x, [5.5, -0.5, 1.5])
    assert not seen


def test_a_majorizer_that_is_far_too_small_is_raised():
    f = mg.smooth.Function(lambda x: 50 * jnp.sum((x - TARGET) ** 2), majorizer=1.0)
    result = solved(mg.Problem(f=f, p=mg.prox.L1(100.0), x_shape=3), method=mg.MGADMM.plain())
    close(result.solution.x, [2, 0, 0])


def test_nan_part_of_the_way_gives_the_last_finite_point():
    problem = mg.Problem(f=lambda x: jnp.sum((x - 5) ** 2 + 0 * jnp.sqrt(1 - x)), x_shape=3)
    result = solve_quietly(problem)
    assert result.status == mg.Status.NON_FINITE
    assert np.all(result.solution.x <= 1)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"A": np.eye(2), "q": mg.prox.L1()}, ValueError, "B is required"),
        ({"A": np.eye(2)}, ValueError, "A is given without c"),
        ({"A": np.eye(2), "c": np.ones(3)}, ValueError, r"c has shape \(3,\)"),
        ({"f": lambda x: x @ x}, ValueError, "x_shape"),
        ({"f": lambda x: x, "x_shape": 2}, ValueError, "f must return a scalar"),
        ({"f": mg.prox.L1(), "x_shape": 2}, TypeError, "f must be smooth"),
        ({"p": jnp.abs, "x_shape": 2}, TypeError, "p must be a term"),
        ({"p": mg.prox.L1(-1), "x_shape": 2}, ValueError, "p.weight must not be negative"),
        ({"A": jnp.diff, "c": [1.0]}, TypeError, "operators.Function"),
        ({"f": lambda x: x @ np.array([np.nan, 1]), "x_shape": 2}, ValueError, "NaN"),
    ],
)
def test_bad_problems_are_refused(arguments, error, message):
    with pytest.raises(error, match=message):
        mg.solve(mg.Problem(**arguments))


def test_a_complex_image_is_penalised_by_its_modulus():
    """The transform is unitary, so the answer shrinks each coefficient towards zero."""
    b = np.random.default_rng(0).normal(size=8)
    A = mg.operators.Function(lambda x: jnp.fft.fft(x, norm="ortho"), 8)
    problem = mg.Problem(f=mg.smooth.LeastSquares(1.0, b), A=A, q=mg.prox.L1(0.4), B=-1)
    result, spectrum = solved(problem), np.fft.fft(b, norm="ortho")
    shrunk = spectrum * np.maximum(1 - 0.4 / abs(spectrum), 0)
    close(result.solution.y, shrunk)
    close(result.solution.x, np.fft.ifft(shrunk, norm="ortho").real)
    assert mg.verify(problem, result).ok
    assert solved(problem, init=result).iterations <= 2
    with pytest.raises(TypeError, match="complex"):
        mg.solve(mg.Problem(f=problem.f, A=A, q=mg.prox.NonNegative(), B=-1))


def test_an_operator_with_an_offset_is_refused():
    A = mg.operators.Function(lambda x: jnp.diff(x) - 2, 3)
    with pytest.raises(ValueError, match="A's function is not linear"):
        mg.solve(mg.Problem(f=mg.smooth.Quadratic(1.0), A=A, c=np.ones(2)))
