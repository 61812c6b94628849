import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from scipy.special import huber

import mgadmm_jax as mg
from mgadmm_jax import smooth
from mgadmm_jax.base.reader import Reader

from ..support import close, seeds, solved

pytestmark = pytest.mark.usefixtures("x64")

TERMS = {
    "Linear": lambda F, b, x: (smooth.Linear(F[0]), F[0] @ x),
    "Quadratic": lambda F, b, x: (
        smooth.Quadratic(F.T @ F, F[0]),
        np.sum((F @ x) ** 2) / 2 + F[0] @ x,
    ),
    "LeastSquares": lambda F, b, x: (smooth.LeastSquares(F, b), np.sum((F @ x - b) ** 2) / 2),
    "Logistic": lambda F, b, x: (
        smooth.Logistic(F, np.sign(b)),
        np.logaddexp(0, -np.sign(b) * (F @ x)).sum(),
    ),
    "Huber": lambda F, b, x: (smooth.Huber(F, b, 0.5), huber(0.5, F @ x - b).sum()),
    "SquaredHinge": lambda F, b, x: (
        smooth.SquaredHinge(F, b),
        np.sum((b - F @ x).clip(0) ** 2) / 2,
    ),
    "sum": lambda F, b, x: (
        2 * smooth.LeastSquares(F, b) + smooth.Linear(F[0]),
        np.sum((F @ x - b) ** 2) + F[0] @ x,
    ),
}


@jax.jit
def expansion(term, x, step):
    return term.value(x), term.value(x + step), jax.grad(term.value)(x), term.majorize(step)


@pytest.mark.parametrize("name", TERMS)
@given(seed=seeds)
def test_value_and_inequality_7(name, seed):
    rng = np.random.default_rng(seed)
    x, step = 10 ** rng.uniform(-2, 1) * rng.normal(size=(2, 4))
    term, expected = TERMS[name](rng.normal(size=(7, 4)), rng.normal(size=7), x)
    value, moved, gradient, bent = jax.device_get(
        expansion(term.checked(Reader(), "f", (4,)), x, step)
    )
    close(value, expected, 1e-12)
    assert -1e-9 <= moved - value - gradient @ step <= step @ bent / 2 + 1e-9


def test_labels_of_zero_and_one_are_refused():
    with pytest.raises(ValueError, match="labels must be -1 or 1"):
        smooth.Logistic(np.eye(2), [0, 1])([0.0, 0.0])


def test_a_sparse_matrix_as_an_argument_and_in_a_closure():
    """A Gamma fit with one mean for each level."""
    level, y = np.arange(40) % 4, np.random.default_rng(0).gamma(2.0, size=40)
    F, means = scipy.sparse.csr_array(np.eye(4)[level]), np.bincount(level, y) / 10

    def loss(x, F):
        return jnp.sum(y * jnp.exp(-(F @ x)) + x @ F.T)

    result = solved(mg.Problem(f=mg.smooth.Function(loss, F), x_shape=4))
    close(result.solution.x, np.log(means))
    with pytest.raises(TypeError, match="closes over a SciPy sparse matrix"):
        mg.solve(mg.Problem(f=lambda x: loss(x, F), x_shape=4))
