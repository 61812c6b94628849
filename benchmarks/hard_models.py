"""Random instances of the kinds on which a status is most easily wrong, each with a benign twin."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

import mgadmm_jax as mg
from mgadmm_jax import models

from . import checker, generators
from .random_models import Generator, Instance, unit

# In a twin, an entry of this size already lies on the same side as one that is huge.
LARGE = 1e3


def huge_entry(rng: Generator, large: bool) -> Instance:
    """One fill value, in a regression by absolute errors or in robust PCA."""
    sign, fill = rng.choice([-1, 1]), 10 ** rng.uniform(8, 30)
    if large:
        A, c, x = rng.normal(size=(30, 4)), rng.normal(size=30), cp.Variable(4)
        c[0] = sign * LARGE
        cost = cp.norm1(A @ x - c) - LARGE
        model: Any = mg.Problem(A=A, q=mg.prox.L1(), B=1.0, c=np.r_[sign * fill, c[1:]])
    else:
        M, x = rng.normal(size=(8, 2)) @ rng.normal(size=(2, 7)), cp.Variable((8, 7))
        M[3, 4] = sign * LARGE
        cost = cp.normNuc(x) + 0.4 * (cp.sum(cp.abs(M - x)) - LARGE)
        model = models.RobustPCA(np.where(abs(M) == LARGE, sign * fill, M), 0.4)

    def measure(solution: Any) -> float:
        x.value = np.asarray(solution.x if large else solution.low_rank)
        return float(cost.value)

    return Instance(model, cp.Problem(cp.Minimize(cost)), 1.0, measure=measure)


def idle_bounds(rng: Generator, large: bool) -> Instance:
    """Non-negative regression with upper bounds that mean "none", in one of four models."""
    F, b, x = rng.normal(size=(12, 6)), rng.normal(size=12), cp.Variable(6)
    idle, scale, identity = (
        rng.choice([1e12, 1e15, 1e19, 1e30, np.inf]),
        unit(rng) ** 0.5,
        np.eye(6),
    )
    P, q, both = F.T @ F, -scale * b @ F, np.vstack([-identity, identity])
    limits = np.repeat([0, idle], 6)
    if large and rng.random() < 0.5:
        y = cp.Variable(6)
        stated = cp.Problem(cp.Minimize(cp.norm(F @ y - scale * b)), [y >= 0, y <= idle])
        return Instance(stated, cp.Problem(cp.Minimize(cp.norm(F @ x - b)), [x >= 0]), scale)
    choices = (
        models.QP(P, q, identity, 0, idle),
        models.Conic(P, q, both, limits, {"l": 12}),
        models.PenalizedQP(P, -q, both, limits, 0.0),
    )
    twin = cp.Problem(cp.Minimize(cp.sum_squares(F @ x) / 2 - b @ F @ x), [x >= 0])
    return Instance(choices[rng.integers(3)], twin, scale**2)


def far_centre(rng: Generator, large: bool) -> Instance:
    """A small problem about a point that is up to 1e5 away, through CVXPY."""
    F, b = rng.normal(size=(8, 4)), rng.normal(size=8)

    def about(centre: Any) -> cp.Problem:
        d = cp.Variable(4) - centre
        cost = cp.norm(F @ d - b) if large else cp.sum_squares(F @ d - b)
        return cp.Problem(cp.Minimize(cost), [cp.norm(d) <= 0.5, d[0] >= 0])

    return Instance(about(10 ** rng.uniform(1, 5) * rng.normal(size=4)), about(0), 1.0)


def unlike_sizes(rng: Generator, large: bool) -> Instance:
    """A square, a cube or an exponential of a large or a small number, through CVXPY."""
    gains, kind = rng.uniform(0.5, 2, 4), rng.integers(2)
    size = 10 ** rng.uniform(-4, 4) if not large else 10 ** rng.uniform(0, 2.5)

    def at(size: float) -> cp.Problem:
        x = cp.Variable(4)
        if large and kind:
            return cp.Problem(cp.Minimize(gains @ cp.power(x, 3)), [cp.sum(x) >= 4 * size])
        if large:
            return cp.Problem(cp.Minimize(gains @ cp.exp(x)), [cp.sum(x) >= 12 * np.log(size)])
        if kind:
            risk = cp.sum_squares(size * x) <= 0.4 * size**2
            return cp.Problem(cp.Maximize(gains @ x), [cp.sum(x) == 1, x >= 0, risk])
        return cp.Problem(
            cp.Maximize(gains @ x), [cp.sum_squares(x) <= size**2, x[0] <= 0.3 * size]
        )

    return Instance(at(size), at(1.0), size**3 if large else 1.0 if kind else size)


def through_cvxpy(rng: Generator, large: bool) -> Instance:
    """Textbook problems, with the cost and the variable in other units."""
    F, b, kind = rng.normal(size=(10, 4)), rng.normal(size=10), rng.integers(3) + 3 * large

    def within(cost: float, length: float) -> cp.Problem:
        x = cp.Variable(4) / length
        statements: tuple[Callable[[], list[Any]], ...] = (
            lambda: [cp.sum(cp.huber(F @ x - b)) + cp.norm1(x)],
            lambda: [cp.norm_inf(F @ x - b) + cp.norm(x)],
            lambda: [-cp.geo_mean(x), abs(F) @ x <= 1],
            lambda: [cp.sum(cp.logistic(F @ x - b)) + cp.norm1(x)],
            lambda: [-cp.sum(cp.entr(x)) + b @ F @ x / 3, cp.sum(x) == 1],
            lambda: [cp.lambda_max(F[:4] + F[:4].T + cp.diag(x)), cp.sum(x) == 1],
        )
        objective, *constraints = statements[kind]()
        return cp.Problem(cp.Minimize(cost * objective), constraints)

    cost = unit(rng) ** 0.5
    return Instance(within(cost, unit(rng) ** 0.5), within(1.0, 1.0), cost)


def thin_tail(rng: Generator, large: bool) -> Instance:
    """The distribution of most entropy whose mean is near one end, through CVXPY."""
    grid, mean = np.arange(30 if large else 10), 10 ** rng.uniform(-3, 0)

    def stated() -> cp.Problem:
        p = cp.Variable(len(grid))
        return cp.Problem(cp.Maximize(cp.sum(cp.entr(p))), [cp.sum(p) == 1, grid @ p == mean])

    rate = cp.Variable()
    return Instance(stated(), cp.Problem(cp.Minimize(cp.log_sum_exp(rate * (grid - mean)))), 1.0)


def raw_latent(rng: Generator, large: bool) -> Instance:
    """The latent graphical lasso with variances from 1e-3 to 1e5. The twin's are 1."""
    p = 8 if large else 5
    R = np.corrcoef(rng.normal(size=(p, 40)) + rng.normal(size=(p, 2)) @ rng.normal(size=(2, 40)))
    scales, (alpha, mu) = 10 ** rng.uniform(-1.5, 2.5, p), 10 ** rng.uniform(-2, 0.5, 2)
    T, L, both = (
        cp.Variable((p, p), symmetric=True),
        cp.Variable((p, p), PSD=True),
        np.outer(scales, scales),
    )
    penalty = alpha * cp.sum(
        cp.abs(cp.multiply((1 - np.eye(p)) / both, T))
    ) + mu * scales**-2 @ cp.diag(L)
    twin = cp.Problem(cp.Minimize(cp.trace(R @ (T - L)) - cp.log_det(T - L) + penalty))
    model, offset = models.LatentInverseCovariance(both * R, alpha, mu), 2 * np.log(scales).sum()

    def measure(solution: Any) -> float:
        """The referee is often inaccurate here. A feasible point below its value is right."""
        found = checker.latent_objective(model, solution.precision, solution.low_rank) - offset
        return max(found, float(np.asarray(twin.value)))

    return Instance(model, twin, 1.0, measure=measure)


def long_chain(rng: Generator, large: bool) -> tuple[Any, float]:
    """A convex fit to a noisy wave, and its optimum. Clarabel is no referee here."""
    n = 3000 if large else 1000
    noisy = rng.uniform(0.1, 1) * np.cos(np.linspace(0, rng.uniform(1, 8), n) + rng.uniform(0, 6))
    model = generators.convex_fit(noisy + 0.1 * rng.normal(size=n))
    return model, checker.convex_fit_optimum(model)


HARD_FAMILIES: dict[str, Callable[[Generator, bool], Instance]] = {
    family.__name__: family
    for family in (
        huge_entry,
        idle_bounds,
        far_centre,
        unlike_sizes,
        through_cvxpy,
        thin_tail,
        raw_latent,
    )
}
