"""Newton's method on problems where (17) alone crawls, against Clarabel and closed forms."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from sklearn.datasets import load_diabetes
from sklearn.linear_model import LogisticRegression

import mgadmm_jax as mg
from mgadmm_jax import prox
from mgadmm_jax.__main__ import claim_counts

from ..support import close, long_unless, optimum, solved, staged

pytestmark = pytest.mark.usefixtures("general_method")

X, COUNTS = load_diabetes(return_X_y=True, scaled=False)
F, COUNTS = np.column_stack([np.ones(120), X[:120]]), COUNTS[:120]
GROUPS = np.arange(10) // 2


def poisson(x):
    return jnp.mean(jnp.exp(F @ x) - COUNTS * (F @ x))


def poisson_optimum(penalty=lambda w: 0, constraints=lambda w: []):
    """From Clarabel, on standardised columns."""
    means, sizes = F[:, 1:].mean(axis=0), F[:, 1:].std(axis=0)
    level, scaled = cp.Variable(), cp.Variable(10)
    eta, w = level + (F[:, 1:] - means) / sizes @ scaled, cp.multiply(scaled, 1 / sizes)
    loss = (cp.sum(cp.exp(eta)) - COUNTS @ eta) / len(F)
    return optimum(loss + penalty(w), *constraints(w))


def assert_quick(result):
    assert result.converged
    assert result.finishing_steps > 0
    assert result.iterations + result.finishing_steps <= 300


def shrunk(v, step):
    return v * jnp.maximum(1 - 9 * step / jnp.linalg.norm(v), 0)


PENALTIES = {
    "groups": (
        prox.GroupNorm(GROUPS, 9.0),
        {"penalty": lambda w: 9 * sum(cp.norm(w[k == GROUPS]) for k in range(5))},
    ),
    "ball": (prox.L2Ball(0.02), {"constraints": lambda w: [cp.norm(w) <= 0.02]}),
    "simplex": (prox.Simplex(0.05), {"constraints": lambda w: [w >= 0, cp.sum(w) == 0.05]}),
    "a user's own": (
        prox.Custom(lambda w: 9 * jnp.linalg.norm(w), shrunk),
        {"penalty": lambda w: 9 * cp.norm(w)},
    ),
}


@pytest.mark.parametrize("name", PENALTIES)
def test_a_likelihood_on_raw_columns(name):
    term, stated = PENALTIES[name]
    result = solved(mg.Problem(f=poisson, p=term.of(lambda x: x[1:]), x_shape=11))
    assert_quick(result)
    close(result.objective, poisson_optimum(**stated), 1e-6)


@pytest.mark.usefixtures("x64")
def test_a_plain_call_jit_and_vmap_all_finish():
    def fit(weight):
        return mg.solve(mg.Problem(f=poisson, p=prox.L1(weight * (np.arange(11) > 0))))

    batch = staged(jax.vmap(fit))(np.array([9.0, 0.5]))
    members = [jax.tree.map(lambda part, k=k: part[k], batch) for k in range(2)]
    for result, weight in zip((fit(9.0), staged(fit)(9.0), *members), (9, 9, 9, 0.5), strict=True):
        assert_quick(result)
        close(result.objective, poisson_optimum(lambda w, k=weight: k * cp.norm1(w)), 1e-6)


@pytest.fixture
def x64_in_every_thread():
    """A callback runs in a thread of its own."""
    before = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", before)


@pytest.mark.usefixtures("x64_in_every_thread")
@pytest.mark.parametrize("rule", ["calls itself", "calls the host"])
def test_a_function_with_a_reverse_rule_alone(rule):
    @jax.custom_vjp
    def exponential(eta):
        return jnp.exp(eta)

    def forward(eta):
        if rule == "calls itself":
            return (exponential(eta),) * 2
        return (
            jax.pure_callback(
                lambda a: np.exp(np.minimum(a, 700)), eta, eta, vmap_method="expand_dims"
            ),
        ) * 2

    exponential.defvjp(forward, lambda value, cotangent: (value * cotangent,))
    sizes = F.max(axis=0)
    loss = mg.smooth.Function(
        lambda x: jnp.mean(exponential(F / sizes @ x) - COUNTS * (F / sizes @ x)), majorizer=1.0
    )
    result = solved(mg.Problem(f=loss, x_shape=11))
    assert_quick(result)
    close(result.objective, poisson_optimum(), 1e-6)


def test_the_steps_stay_inside_the_domain():
    """The logarithm's gradient is finite outside it too."""
    x, sizes = cp.Variable(11), F.max(axis=0)
    problem = mg.Problem(f=lambda x: jnp.mean(F @ x - COUNTS * jnp.log(F @ x)), x0=np.eye(11)[0])
    result, rates = solved(problem), F / sizes @ x
    assert_quick(result)
    close(result.objective, optimum((cp.sum(rates) - COUNTS @ cp.log(rates)) / len(F)), 1e-6)


@pytest.mark.filterwarnings("ignore:'C' was deprecated")  # in scikit-learn 1.10
def test_a_trend_in_a_unix_time():
    share = np.linspace(0, 1, 300)
    labels = np.sign(share - np.random.default_rng(0).random(300))
    clock = np.column_stack([np.ones(300), 1.7e9 + 2.6e6 * share])
    problem = mg.Problem(f=mg.smooth.Logistic(clock, labels), p=prox.L1([0, 1e-3]))
    peer = LogisticRegression(C=1e12, solver="newton-cholesky", tol=1e-10).fit(
        share[:, None], labels
    )
    result = solved(problem)
    assert_quick(result)
    close(2.6e6 * result.solution.x[1], peer.coef_[0, 0])
    assert mg.verify(problem, result).ok


def test_the_demo_fits_its_claims_in_a_few_dozen_steps():
    problem, truth = claim_counts()
    result = solved(problem)
    assert result.iterations + result.finishing_steps < 100
    np.testing.assert_allclose(result.solution.x[1:4], truth[1:4], rtol=0.2)
    assert result.solution.x[1:].min() >= 0


@pytest.mark.parametrize("solver", ["sparse", "iterative"])
def test_a_large_sparse_design_with_groups(solver):
    rng, n = np.random.default_rng(0), 300
    design = scipy.sparse.diags_array([1.0, -1.98, 1.0], offsets=[0, 1, 2], shape=(n, n)) * 30
    labels, groups, x = np.sign(rng.normal(size=n)), np.arange(n) // 3, cp.Variable(n)
    problem = mg.Problem(f=mg.smooth.Logistic(design, labels), p=prox.GroupNorm(groups, 0.3))
    result = solved(problem, method=mg.MGADMM(accelerate=False, factorise=solver == "sparse"))
    assert result.finishing_steps > 0
    norms = cp.norm(cp.reshape(x, (-1, 3), order="C"), axis=1)
    fit = cp.sum(cp.logistic(-cp.multiply(labels, design @ x)))
    close(result.objective, optimum(fit + 0.3 * cp.sum(norms)))


def test_a_variable_on_each_side_of_the_constraint():
    """y has a smooth term and a matrix of its own, so it is no slack."""
    rng, x, y = np.random.default_rng(0), cp.Variable(11), cp.Variable(4)
    A, B, c = rng.normal(size=(3, 11)), rng.normal(size=(3, 4)), rng.normal(size=3)
    f, g = mg.smooth.LeastSquares(F / 100, COUNTS / 100), mg.smooth.Huber(1.0, np.arange(4.0))
    result = solved(mg.Problem(f=f, p=prox.L1(0.01), A=A, g=g, q=prox.L2Ball(1.0), B=B, c=c))
    assert_quick(result)
    fit = cp.sum_squares(F @ x - COUNTS) / 2e4 + cp.sum(cp.huber(y - np.arange(4))) / 2
    close(result.objective, optimum(fit + cp.norm1(x) / 100, A @ x + B @ y == c, cp.norm(y) <= 1))


@pytest.mark.parametrize("seed", long_unless(range(3), 2))
def test_a_guess_that_runs_far_off_is_not_taken(seed):
    """Early in an LP too few rows are held to fix x."""
    rng, x = np.random.default_rng(seed), cp.Variable(200)
    A, c = rng.normal(size=(600, 200)), rng.normal(size=600)
    result = solved(mg.Problem(p=prox.L1(), A=A, q=prox.L1(), B=-1.0, c=c), max_iter=2000)
    close(result.objective, optimum(cp.norm1(x) + cp.norm1(A @ x - c)))
    assert 0.01 < result.sigma < 100
