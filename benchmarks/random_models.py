"""Random instances of each model in wild units, each with its well-scaled twin for a referee.

A family has few shapes, so that thousands of instances need few compilations.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from mgadmm_jax import models
from mgadmm_jax.operators import Diagonal, Gram

Generator = np.random.Generator


class Slope(NamedTuple):
    """A derivative to check: that of <weights, x> on the straight way to the model `moved`."""

    moved: Any
    weights: np.ndarray
    of_twin: Callable[[float], float]  # the referee's <weights, x>, after this share of the way


class Instance(NamedTuple):
    """The model's objective is `factor` times the twin's, plus `offset`.

    If that would hide an error, `measure` gives the twin's objective from the model's solution.
    """

    model: Any
    twin: cp.Problem
    factor: float
    offset: float = 0.0
    measure: Callable[[Any], float] | None = None
    no_minimiser: bool = False
    slope: Slope | None = None


def unit(rng: Generator, count: int | None = None) -> Any:
    """Scales from 1e-6 to 1e6. A vector of them spreads over a random part of that range."""
    if count is None:
        return 10 ** rng.uniform(-6, 6)
    low, high = np.sort(rng.uniform(-6, 6, 2))
    return 10 ** rng.uniform(low, high, count)


def _factor(rng: Generator, n: int) -> np.ndarray:
    """A square matrix of random rank, zero included."""
    return rng.normal(size=(n, n)) * (np.arange(n) < rng.integers(n + 1))[:, None]


def _symmetric(rng: Generator, *shape: int) -> np.ndarray:
    entries = rng.normal(size=shape)
    return (entries + entries.swapaxes(-1, -2)) / 2


def qp(rng: Generator, large: bool) -> Instance:
    m, n = (30, 20) if large else (6, 4)
    F, A, q = (
        _factor(rng, n),
        rng.normal(size=(m, n)) * (rng.random((m, n)) < 0.7),
        rng.normal(size=n),
    )
    centre = A @ rng.normal(size=n) + rng.choice([0, 0, 2]) * rng.normal(size=m)
    kind = rng.choice(4, m, p=rng.dirichlet([1, 3, 3, 2]))  # equal, lower, upper or both
    l = np.where(kind == 2, -np.inf, centre - (kind > 0) * rng.random(m))
    u = np.where(kind == 1, np.inf, centre + (kind > 0) * rng.random(m))
    x, equal, lower, upper = cp.Variable(n), kind == 0, kind % 2 == 1, kind >= 2
    G, h = np.vstack([-A[lower], A[upper], np.zeros(n)]), np.concatenate([-l[lower], u[upper], [1]])
    constraints = [G @ x <= h] + ([A[equal] @ x == l[equal]] if equal.any() else [])
    twin = cp.Problem(cp.Minimize(cp.sum_squares(F @ x) / 2 + q @ x), constraints)
    rows, columns, cost = unit(rng, m), unit(rng, n), unit(rng)
    P, A = cost * (F * columns).T @ (F * columns), rows[:, None] * A * columns
    return Instance(models.QP(P, cost * q * columns, A, rows * l, rows * u), twin, cost)


def penalized_qp(rng: Generator, large: bool) -> Instance:
    m, n = (30, 40) if large else (8, 5)
    F, H, b = _factor(rng, n), rng.normal(size=(m, n)), rng.normal(size=n)
    c = H @ rng.normal(size=n) + rng.uniform(rng.choice([0, -3]), 1, m)
    mu, gamma, x = 10 ** rng.uniform(-1.5, 0.5), rng.choice([0.0, 3.0]), cp.Variable(n)
    hinge = cp.sum_squares(cp.pos((c - 1 - H @ x) / np.linalg.norm(H, axis=1)))
    objective = cp.sum_squares(F @ x) / 2 - b @ x + mu * cp.norm1(x) + gamma * hinge / 2
    rows, length, cost = unit(rng, m), unit(rng), unit(rng)
    model = models.PenalizedQP(
        Gram(np.sqrt(cost) * F / length),
        cost * b / length,
        rows[:, None] * H / length,
        rows * c,
        cost * mu / length,
        cost * gamma / length**2,
        rows * (c - 1),
    )
    return Instance(model, cp.Problem(cp.Minimize(objective), [H @ x <= c]), cost)


def inverse_covariance(rng: Generator, large: bool) -> Instance:
    p = 8 if large else 5
    S, alpha = np.cov(rng.normal(size=(p, rng.integers(3, 3 * p)))), 10 ** rng.uniform(-1.5, 0)
    X, off = cp.Variable((p, p), symmetric=True), 1 - np.eye(p)
    smooth = cp.trace(S @ X) - cp.log_det(X)
    if large:
        order, scale = rng.choice([2, np.inf]), unit(rng)
        groups = abs(np.subtract.outer(np.arange(p), np.arange(p))) - 1
        penalty = sum(cp.norm(X[groups == label], order) for label in range(p - 1))
        model, offset = (
            models.InverseCovariance(scale * S, scale * alpha, groups, order),
            p * np.log(scale),
        )
    else:
        variances, penalty = unit(rng, p), cp.sum(cp.abs(cp.multiply(off, X)))
        scales = np.sqrt(np.outer(variances, variances))
        model, offset = (
            models.InverseCovariance(scales * S, scales * alpha * off),
            np.log(variances).sum(),
        )
    return Instance(model, cp.Problem(cp.Minimize(smooth + alpha * penalty)), 1.0, offset)


def sdp(rng: Generator, large: bool) -> Instance:
    """The large ones are quadratic and doubly non-negative."""
    m, n = (5, 6) if large else (4, 4)
    A, factor = _symmetric(rng, m, n, n), rng.random((n, n))
    b, C = np.tensordot(A, factor @ factor.T + np.eye(n), 2), _symmetric(rng, n, n)
    planted = rng.choice(["solvable", "infeasible", "random"], p=[0.6, 0.2, 0.2])
    if planted != "random":
        A[0], b[0] = np.eye(n), np.trace(factor @ factor.T) + n if planted == "solvable" else -1
    X, weights = cp.Variable((n, n), PSD=True), large * abs(_symmetric(rng, n, n))
    objective = cp.sum(cp.multiply(weights, cp.square(X))) / 2 + cp.trace(C @ X)
    constraints = [A.reshape(m, -1) @ cp.vec(X, "C") == b, *[X >= 0] * large]
    rows, length, cost = unit(rng, m), unit(rng), unit(rng)
    Q = Diagonal(cost * weights / length**2) if large else None
    model = models.SDP(cost * C / length, rows[:, None, None] * A / length, rows * b, Q, large)
    return Instance(model, cp.Problem(cp.Minimize(objective), constraints), cost)


def nearest_correlation(rng: Generator, large: bool) -> Instance:
    """The large ones have fixed entries, which may contradict the floor."""
    n = 8 if large else 5
    G = np.where(np.eye(n), 1, np.tanh(_symmetric(rng, n, n)))
    weights, floor = np.exp(_symmetric(rng, n, n)), rng.choice([0, 0.2])
    fixed = (_symmetric(rng, n, n) > 0.4) & large | np.eye(n, dtype=bool)
    X, scale = cp.Variable((n, n), symmetric=True), unit(rng)
    objective = cp.sum_squares(cp.multiply(weights, X - G)) / 2
    twin = cp.Problem(
        cp.Minimize(objective), [X >> floor * np.eye(n), X[np.triu(fixed)] == G[np.triu(fixed)]]
    )
    model = models.NearestCorrelation(G, scale * weights, fixed if large else None, floor)
    return Instance(model, twin, scale**2)


def robust_pca(rng: Generator, large: bool) -> Instance:
    shape, rank = (9, 12) if large else (6, 4), rng.integers(1, 4)
    M = rng.normal(size=(shape[0], rank)) @ rng.normal(size=(rank, shape[1]))
    M += 5 * rng.normal(size=shape) * (rng.random(shape) < 0.15)
    observed, lam, L = rng.random(shape) < 0.9, rng.uniform(0.2, 0.8), cp.Variable(shape)
    objective = cp.normNuc(L) + lam * cp.sum(cp.abs(cp.multiply(observed, M - L)))
    scale = unit(rng)
    return Instance(
        models.RobustPCA(scale * M, lam, observed), cp.Problem(cp.Minimize(objective)), scale
    )


def conic(rng: Generator, large: bool) -> Instance:
    """One cone of each kind, on rows 0, 1 to 3, 4 to 6, 7 to 9 and 10 to 12."""
    n, inside = 9 if large else 5, np.array([0, 1, 1, 1, 2, 1, 1, 1, 0, 1, -1, 1, 1.0])
    F, A, q = _factor(rng, n), rng.normal(size=(13, n)), rng.normal(size=n)
    b = A @ rng.normal(size=n) + inside + rng.choice([0, 0, 4]) * rng.normal(size=13)
    x = cp.Variable(n)
    s = b - A @ x
    constraints = [s[0] == 0, s[1:4] >= 0, cp.SOC(s[4], s[5:7]), cp.ExpCone(s[10], s[11], s[12])]
    constraints.append(cp.bmat([[s[7], s[8] / 2**0.5], [s[8] / 2**0.5, s[9]]]) >> 0)
    twin = cp.Problem(cp.Minimize(cp.sum_squares(F @ x) / 2 + q @ x), constraints)
    rows, columns, cost = np.repeat(unit(rng, 7), [1, 1, 1, 1, 3, 3, 3]), unit(rng, n), unit(rng)
    P, A = cost * (F * columns).T @ (F * columns), rows[:, None] * A * columns
    cones = {"z": 1, "l": 3, "q": [3], "s": [2], "ep": 1}
    return Instance(models.Conic(P, cost * q * columns, A, rows * b, cones), twin, cost)


FAMILIES: dict[str, Callable[[Generator, bool], Instance]] = {
    family.__name__: family
    for family in (
        qp,
        penalized_qp,
        inverse_covariance,
        sdp,
        nearest_correlation,
        robust_pca,
        conic,
    )
}
