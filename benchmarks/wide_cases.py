"""Problems with many variables and few rows, each with its optimality conditions in NumPy."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.signal
import scipy.sparse
import scipy.special

import mgadmm_jax as mg
from mgadmm_jax import operators, prox, smooth

Judged = tuple[Any, Callable[[Any], float]]  # a model, and the error of a solution


def regression_data(m: int, n: int) -> tuple[np.ndarray, np.ndarray, float]:
    """F with a correlation of 0.9 between neighbours, b, and a fiftieth of the largest penalty."""
    rng = np.random.default_rng(0)
    F = scipy.signal.lfilter([0.19**0.5], [1, -0.9], rng.normal(size=(m, n)))
    active = F[:, :: min(150, n // 4)]
    b = active @ rng.normal(size=active.shape[1]) + rng.normal(size=m)
    return F, b, abs(b @ F).max() / 50


def l1_error(x: np.ndarray, slopes: np.ndarray) -> float:
    """How far the negative of these slopes is from a subgradient of |x|_1."""
    return float(abs(slopes + np.where(x == 0, np.clip(-slopes, -1, 1), np.sign(x))).max())


def _fixed_point_error(x: np.ndarray, moved: np.ndarray, A: Any, c: Any) -> float:
    return float(max(abs(moved - x).max() / abs(x).max(), abs(A @ x / c - 1).max()))


def lasso(m: int, n: int) -> Judged:
    F, b, weight = regression_data(m, n)
    problem = mg.Problem(f=smooth.LeastSquares(F, b), p=prox.L1(weight))
    return problem, lambda at: l1_error(at.x, (F @ at.x - b) @ F / weight)


def logistic(m: int, n: int) -> Judged:
    F, b, _ = regression_data(m, n)
    signed = np.sign(b)[:, None] * F
    weight = abs(signed.sum(axis=0)).max() / 50
    problem = mg.Problem(f=smooth.Logistic(F, np.sign(b)), p=prox.L1(weight))
    return problem, lambda at: l1_error(
        at.x, -scipy.special.expit(-signed @ at.x) @ signed / weight
    )


def basis_pursuit(m: int, n: int) -> Judged:
    rng = np.random.default_rng(0)
    A, planted = rng.normal(size=(m, n)), np.zeros(n)
    planted[rng.choice(n, m // 7)] = rng.normal(size=m // 7)
    c = A @ planted

    def error(at: Any) -> float:
        return max(l1_error(at.x, at.z @ A), abs(A @ at.x - c).max() / abs(c).max())

    return mg.Problem(p=prox.L1(), A=A, c=c), error


def portfolio(factors: int, n: int) -> Judged:
    """A long-only factor model, with a cost for trading away from equal weights."""
    rng, fee, cap = np.random.default_rng(0), 0.002, min(120 / n, 0.5)
    exposures = rng.normal(0, 0.07, (factors, n)) + 0.33 * np.eye(factors, 1)
    variances, gains, ones = rng.uniform(0.1, 0.75, n), rng.normal(0, 0.03, n), np.ones((1, n))
    own_risk = smooth.Quadratic(operators.Diagonal(variances), -gains)
    risk = smooth.Quadratic(operators.Gram(exposures)) + own_risk
    costs = prox.Box(0, cap) + prox.L1(fee).of(1, offset=-ones[0] / n)

    def error(at: Any) -> float:
        trade = at.x - (exposures @ at.x @ exposures + variances * at.x - gains + at.z) - 1 / n
        moved = np.clip(1 / n + trade - np.clip(trade, -fee, fee), 0, cap)
        return _fixed_point_error(at.x, moved, ones, 1)

    return mg.Problem(f=risk, p=costs, A=ones, c=np.ones(1)), error


def allocation(m: int, n: int) -> Judged:
    """A callable cost for each entry, in unlike units, under a few budgets."""
    rng = np.random.default_rng(0)
    prices, yields, A = 10 ** rng.uniform(-2, 2, n), rng.normal(1.5, 1, n), rng.random((m, n))
    budgets = 0.3 * A.sum(axis=1)

    def error(at: Any) -> float:
        slopes = np.exp(at.x) - yields + at.z @ A / prices
        return _fixed_point_error(at.x, np.clip(at.x - slopes, 0, 1), A, budgets)

    def cost(x: Any) -> Any:
        return prices @ (jnp.exp(x) - yields * x)

    return mg.Problem(f=cost, p=prox.Box(0, 1), A=A, c=budgets), error


def transport(m: int, n: int) -> Judged:
    """Between random points of a square, with random masses."""
    rng = np.random.default_rng(0)
    costs = np.sum((rng.random((m, 1, 2)) - rng.random((n, 2))) ** 2, axis=2).ravel()
    masses = np.concatenate([rng.dirichlet(np.full(size, 3)) for size in (m, n)])
    ends = np.stack(np.divmod(np.arange(m * n), n)) + np.array([[0], [m]])
    A = scipy.sparse.csr_array((np.ones(2 * m * n), (ends.ravel(), np.tile(np.arange(m * n), 2))))

    def error(at: Any) -> float:
        gap, reduced = abs(1 + masses @ at.dual / (costs @ at.x)), costs + at.dual @ A
        return max(gap, -reduced.min(), abs(A @ at.x - masses).sum(), -at.x.min())

    return mg.models.QP(None, costs, A, masses, masses, lb=0.0), error


# Each with its two sizes.
CASES: dict[str, tuple[Callable[[int, int], Judged], int, int]] = {
    "lasso": (lasso, 300, 6000),
    "logistic": (logistic, 300, 6000),
    "basis_pursuit": (basis_pursuit, 300, 6000),
    "portfolio": (portfolio, 30, 6000),
    "allocation": (allocation, 20, 50_000),
    "transport": (transport, 300, 300),
}


def wide_case(name: str, quick: bool) -> Judged:
    make, m, n = CASES[name]
    return make(8, 24) if quick else make(m, n)
