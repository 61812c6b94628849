"""Tweedie and multinomial losses, and weights and offsets on every loss."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import statsmodels.api as sm
from sklearn.metrics import log_loss, mean_tweedie_deviance

import mgadmm_jax as mg
from mgadmm_jax import prox, smooth

from ..support import close, solved, staged

pytestmark = pytest.mark.usefixtures("x64")
RNG = np.random.default_rng(0)
F = np.column_stack([np.ones(50), RNG.normal(size=(50, 3))])
AMOUNTS, OFFSET = RNG.gamma(2, np.exp(F @ [5, 0.5, 0, -0.5])), RNG.normal(size=50) / 3
LABELS, WEIGHTS = RNG.integers(3, size=50), RNG.integers(0, 4, 50)
GENERAL = mg.MGADMM(accelerate="anderson")  # Any choice of method keeps working sets out.
LOSSES = {
    "LeastSquares": (smooth.LeastSquares, AMOUNTS / 100),
    "Huber": (smooth.Huber, AMOUNTS / 100),
    "SquaredHinge": (smooth.SquaredHinge, AMOUNTS / 100),
    "Logistic": (smooth.Logistic, 2 * (LABELS > 0) - 1),
    "Tweedie": (smooth.Tweedie, AMOUNTS / 100),
    "Multinomial": (smooth.Multinomial, LABELS),
}


@pytest.mark.parametrize("power", [1, 1.3, 2])
def test_tweedie_is_half_the_deviance_up_to_a_constant(power):
    points, term = RNG.normal(size=(2, 4)), smooth.Tweedie(F, AMOUNTS, power)
    halves = [25 * mean_tweedie_deviance(AMOUNTS, np.exp(F @ x), power=power) for x in points]
    close(term(points[0]) - term(points[1]), halves[0] - halves[1], 1e-10)


def test_multinomial_is_the_cross_entropy():
    x = RNG.normal(size=(4, 3))
    expected = log_loss(LABELS, jax.nn.softmax(F @ x), sample_weight=WEIGHTS, normalize=False)
    close(smooth.Multinomial(F, LABELS, weights=WEIGHTS)(x), expected, 1e-10)


@pytest.mark.parametrize("name", LOSSES)
def test_weights_repeat_rows_and_an_offset_is_a_fixed_column(name):
    kind, y = LOSSES[name]
    shape = (4, 3) if name == "Multinomial" else (4,)
    fixed, rows = RNG.normal(size=(1, *shape[1:])), np.repeat(np.arange(50), WEIGHTS)
    term = kind(F, y, weights=WEIGHTS, offset=OFFSET[:, None] @ fixed)
    twin = kind(np.column_stack([F, OFFSET])[rows], y[rows])
    x = RNG.normal(size=shape)
    close(term(x), twin(np.concatenate([x, fixed])), 1e-12)
    problem = mg.Problem(f=term, p=prox.L1(2.0))
    general = solved(problem, method=GENERAL)
    close(general.solution.x, solved(problem).solution.x, 1e-4)
    assert mg.verify(problem, general).ok and mg.check_problem(problem).ok


@pytest.mark.parametrize("name", ["Tweedie", "Multinomial"])
def test_in_a_tree_of_variables(name):
    (kind, y), outputs = LOSSES[name], (3,) * (name == "Multinomial")
    start = {"w": np.zeros((3, *outputs)), "b": np.zeros(outputs)}
    f = kind(lambda x: F[:, 1:] @ x["w"] + x["b"], y, weights=WEIGHTS, offset=0.5)
    tree = solved(mg.Problem(f=f, p={"w": prox.L1()}, x0=start))
    penalty = prox.SeparableSum((None, prox.L1()), (1, 3))
    flat = solved(mg.Problem(f=kind(F, y, weights=WEIGHTS, offset=0.5), p=penalty))
    close(tree.solution.x["w"], flat.solution.x[1:], 1e-4)


@pytest.mark.parametrize("power", [1, 1.5, 2])
def test_a_tweedie_fit_matches_statsmodels(power):
    family = sm.families.Tweedie(var_power=power)
    theirs = sm.GLM(AMOUNTS, F, family, offset=OFFSET, var_weights=WEIGHTS + 1).fit(tol=1e-13)
    problem = mg.Problem(f=smooth.Tweedie(F, AMOUNTS, power, WEIGHTS + 1, OFFSET))
    for method in (None, GENERAL):
        close(solved(problem, method=method).solution.x, theirs.params)


def test_the_influence_of_each_weight_under_jit_even_at_zero():
    def fit(weights):
        return mg.solve(mg.Problem(f=smooth.Tweedie(F, AMOUNTS, 1, weights))).solution.x

    means = np.exp(F @ fit(1.0 * WEIGHTS))
    expected = np.linalg.solve(F.T * WEIGHTS * means @ F, F.T * (AMOUNTS - means))
    close(staged(jax.jacrev(fit))(1.0 * WEIGHTS), expected, 1e-4)


def test_a_batch_of_labels():
    def problem(labels):
        return mg.Problem(f=smooth.Multinomial(F, labels), p=prox.L1(), x_shape=(4, 3))

    labels = np.stack([LABELS, LABELS[::-1], LABELS + 1])
    batch = staged(jax.vmap(lambda own: mg.solve(problem(own))))(labels)
    assert batch.status.tolist() == [mg.Status.SOLVED] * 2 + [mg.Status.INVALID_INPUT]
    close(batch.objective[1], solved(problem(labels[1])).objective)


def test_weights_in_a_sparse_factorisation():
    """Smoothing with gaps has the closed form (W + D'D) x = W b."""
    size = 400
    b, weights = RNG.normal(size=size), RNG.integers(0, 3, size) * 1.0
    D = scipy.sparse.csr_array(np.diff(np.eye(size), axis=0))
    f = smooth.LeastSquares(1, b, weights) + smooth.LeastSquares(D, 0, weights=np.arange(1.0, size))
    matrix = np.diag(weights) + D.T * np.arange(1.0, size) @ D
    result = solved(mg.Problem(f=f))
    close(result.solution.x, np.linalg.solve(matrix, weights * b))
    assert result.iterations <= 3


@pytest.mark.parametrize(
    ("term", "message"),
    [
        (smooth.Tweedie(F, -AMOUNTS), r"f\.y must not be negative"),
        (smooth.Tweedie(F, 0 * AMOUNTS, 2), r"f\.y must be positive"),
        (smooth.Tweedie(F, AMOUNTS, 3), "power must lie between 1 and 2"),
        (smooth.Multinomial(F, LABELS - 1), "labels must be integers from 0"),
        (smooth.Multinomial(F, LABELS / 2), "labels must be integers from 0"),
        (smooth.Multinomial(F, LABELS[1:]), r"labels has shape \(49,\)"),
        (smooth.Multinomial(F, LABELS, jnp.ones((50, 3))), "one weight for each row"),
        (smooth.Huber(F, AMOUNTS, weights=-WEIGHTS), "weights must not be negative"),
        (smooth.Huber(F, AMOUNTS, weights=WEIGHTS[1:]), r"weights has shape \(49,\)"),
        (smooth.Huber(F, AMOUNTS, offset=-np.inf), "offset holds NaN or inf"),
    ],
)
def test_bad_data_is_named(term, message):
    with pytest.raises(ValueError, match=message):
        mg.solve(mg.Problem(f=term))
