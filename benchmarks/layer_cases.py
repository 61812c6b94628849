"""Four CVXPY layers, each with an exact solver of its own that shares no code with a contestant."""

from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import daqp
import numpy as np
import scipy.optimize

STEP = 1e-6


class Layer(NamedTuple):
    """The first value has the batch along its first axis, and the others are shared."""

    problem: cp.Problem
    parameters: list[cp.Parameter]
    variable: cp.Variable
    values: tuple[np.ndarray, ...]
    exact: Callable[..., np.ndarray]  # of one member

    def solutions(self, values: tuple[np.ndarray, ...] | None = None) -> np.ndarray:
        members, *shared = values or self.values
        return np.array([self.exact(member, *shared) for member in members])

    @property
    def weights(self) -> np.ndarray:
        """The loss is the sum of these times the solutions."""
        return np.random.default_rng(1).normal(size=(len(self.values[0]), *self.variable.shape))


def quadratic(count: int, n: int = 30, m: int = 40) -> Layer:
    rng, x = np.random.default_rng(0), cp.Variable(n)
    parameters = q, root, G, h = [cp.Parameter(shape) for shape in (n, (n, n), (m, n), m)]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(root @ x) / 2 + q @ x), [G @ x <= h])
    values = (
        rng.normal(size=(count, n)),
        np.eye(n) + rng.normal(size=(n, n)) / (2 * n**0.5),
        rng.normal(size=(m, n)),
        rng.random(m),
    )

    def exact(q: np.ndarray, root: np.ndarray, G: np.ndarray, h: np.ndarray) -> np.ndarray:
        return daqp.solve(root.T @ root, q, G, h, primal_tol=1e-13)[0]

    return Layer(problem, parameters, x, values, exact)


def portfolio(count: int, n: int = 30) -> Layer:
    rng, w = np.random.default_rng(0), cp.Variable(n)
    parameters = returns, root, limit = [cp.Parameter(shape) for shape in (n, (n, n), ())]
    problem = cp.Problem(
        cp.Maximize(returns @ w), [cp.sum(w) == 1, w >= 0, cp.norm(root @ w) <= limit]
    )
    factors = rng.normal(size=(3, n)) / 10
    covariance = factors.T @ factors + np.diag(rng.uniform(0.1, 0.3, n) ** 2)
    values = rng.normal(0.05, 0.03, (count, n)), np.linalg.cholesky(covariance).T, np.array(0.08)

    def exact(returns: np.ndarray, root: np.ndarray, limit: np.ndarray) -> np.ndarray:
        """The mean-variance portfolio whose aversion to risk just meets the limit."""
        bounds = np.ones((1, n)), np.r_[np.full(n, np.inf), 1], np.r_[np.zeros(n), 1]
        sense = np.r_[np.zeros(n), 5].astype(np.intc)

        def best(log: float) -> np.ndarray:
            cost = -returns * np.exp(-log)
            return daqp.solve(root.T @ root, cost, *bounds, sense, primal_tol=1e-13)[0]

        excess = lambda log: np.linalg.norm(root @ best(log)) - limit  # noqa: E731
        return best(scipy.optimize.brentq(excess, -8, 8, xtol=1e-15))

    return Layer(problem, parameters, w, values, exact)


def entropy(count: int, n: int = 20) -> Layer:
    """A softmax with a cap on each probability."""
    rng, y = np.random.default_rng(0), cp.Variable(n)
    parameters = scores, caps = [cp.Parameter(n), cp.Parameter(n)]
    problem = cp.Problem(cp.Maximize(scores @ y + cp.sum(cp.entr(y))), [cp.sum(y) == 1, y <= caps])
    values = 1.5 * rng.normal(size=(count, n)), rng.uniform(2, 4, n) / n

    def exact(scores: np.ndarray, caps: np.ndarray) -> np.ndarray:
        def capped(shift: float) -> np.ndarray:
            return np.minimum(np.exp(scores + shift), caps)

        return capped(scipy.optimize.brentq(lambda s: capped(s).sum() - 1, -30, 30, xtol=1e-15))

    return Layer(problem, parameters, y, values, exact)


def semidefinite(count: int, n: int = 6) -> Layer:
    """The nearest PSD matrix with a given diagonal."""
    rng, X = np.random.default_rng(0), cp.Variable((n, n), symmetric=True)
    parameters = G, diagonal = [cp.Parameter((n, n)), cp.Parameter(n)]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - G)), [cp.diag(X) == diagonal, X >> 0])
    values = rng.normal(size=(count, n, n)), rng.uniform(0.5, 1.5, n)

    def exact(G: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
        def projected(multiplier: np.ndarray) -> np.ndarray:
            values, vectors = np.linalg.eigh((G + G.T) / 2 + np.diag(multiplier))
            return (vectors * np.maximum(values, 0)) @ vectors.T

        off = lambda multiplier: np.diag(projected(multiplier)) - diagonal  # noqa: E731
        return projected(scipy.optimize.root(off, diagonal - np.diag(G), tol=1e-15).x)

    return Layer(problem, parameters, X, values, exact)


LAYERS = {"QP": quadratic, "portfolio": portfolio, "entropy": entropy, "SDP": semidefinite}


def judge_of(layer: Layer) -> Callable[[np.ndarray, tuple], tuple[float, float]]:
    """The largest errors of the solutions, and of the loss's gradient along random directions.

    The batched value is tested member by member, against central differences of `exact`.
    """
    rng, exact, weights = np.random.default_rng(2), layer.solutions(), layer.weights
    directions, slopes = [rng.normal(size=value.shape) for value in layer.values], []
    for number, direction in enumerate(directions):
        step = STEP * abs(layer.values[number]).max() / 10
        ahead, behind = (
            layer.solutions(
                tuple(v + h * direction if k == number else v for k, v in enumerate(layer.values))
            )
            for h in (step, -step)
        )
        changes = (weights * (ahead - behind)).reshape(len(exact), -1).sum(axis=1) / (2 * step)
        slopes.append(changes.sum(keepdims=True) if number else changes)

    def judge(solutions: np.ndarray, gradients: tuple) -> tuple[float, float]:
        errors = []
        for gradient, direction, wanted in zip(gradients, directions, slopes, strict=True):
            terms = (gradient * direction).reshape(len(wanted), -1)
            size = 1 + np.linalg.norm(terms, axis=1)
            errors.append(np.max(abs(terms.sum(axis=1) - wanted) / size))
        return float(np.max(abs(solutions - exact) / (1 + abs(exact)))), float(np.max(errors))

    return judge
