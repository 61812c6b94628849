"""Random penalised regressions, wide and tall, each with a well-scaled twin for a referee."""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse

import mgadmm_jax as mg
from mgadmm_jax import prox, smooth

from .glm_cases import correlated
from .random_models import Generator, Instance, unit

LOSSES = ("squares", "huber", "hinge", "logistic", "poisson", "tweedie", "gamma", "multinomial")
PENALTIES = ("l1", "elastic net", "signs", "box", "groups", "sparse groups")
CLASSES = 3


def _loss(name: str, rng: Generator, signal: np.ndarray, eta: Any) -> tuple[Any, tuple, Any]:
    """Our class, its arguments after F, and CVXPY's loss of each row."""
    noisy = signal + rng.normal(size=signal.shape) / 2
    if name == "squares":
        return smooth.LeastSquares, (noisy,), cp.square(eta - noisy) / 2
    if name == "huber":
        return smooth.Huber, (noisy, 0.3), cp.huber(eta - noisy, 0.3) / 2  # type: ignore[arg-type]
    if name == "hinge":
        return smooth.SquaredHinge, (noisy,), cp.square(cp.pos(noisy - eta)) / 2
    if name == "logistic":
        return smooth.Logistic, (np.sign(noisy),), cp.logistic(-cp.multiply(np.sign(noisy), eta))
    if name == "multinomial":
        own = np.eye(CLASSES)[labels := noisy.argmax(axis=1)]
        losses = cp.log_sum_exp(eta, axis=1) - cp.sum(cp.multiply(own, eta), axis=1)
        return smooth.Multinomial, (labels,), losses
    if name == "gamma":
        y = rng.gamma(2, np.exp(signal))
        return smooth.Tweedie, (y, 2.0), eta + cp.multiply(y, cp.exp(-eta))
    y = 1.0 * rng.poisson(np.exp(signal))
    if name == "poisson":
        return smooth.Tweedie, (y, 1.0), cp.exp(eta) - cp.multiply(y, eta)
    return smooth.Tweedie, (y, 1.5), 2 * cp.exp(eta / 2) + 2 * cp.multiply(y, cp.exp(-eta / 2))


def _penalty(name: str, weight: float, w: Any, scales: np.ndarray) -> tuple[Any, Any, list]:
    """Ours on x = w / scales, and CVXPY's on w with its constraints. The first row is free."""
    held = (np.indices(w.shape)[0] > 0) * 1.0
    l1, twin = prox.L1(weight * held * scales), weight * cp.sum(cp.abs(w[1:]))
    if name == "l1":
        return l1, twin, []
    if name == "elastic net":
        ours = prox.ElasticNet(l1.weight, weight * held * scales**2)
        return ours, twin + weight * cp.sum_squares(w[1:]) / 2, []
    if name in ("signs", "box"):
        top = np.inf if name == "signs" else 0.3
        bounds = (
            np.where(held, edge / scales, sign * np.inf) for edge, sign in ((0, -1), (top, 1))
        )
        return l1 + prox.Box(*bounds), twin, [w[1:] >= 0] + [w[1:] <= top] * (name == "box")
    labels = (np.indices(w.shape)[0] - 1) // 3
    groups = prox.GroupNorm(labels, 2 * weight * scales.reshape(len(scales), -1)[1::3, 0])
    norms = cp.norm(cp.reshape(w[1:], (labels.max() + 1, -1), order="C"), axis=1)
    if name == "groups":
        return groups, 2 * weight * cp.sum(norms), []
    return l1 + groups, twin + 2 * weight * cp.sum(norms), []


def regression(rng: Generator, large: bool, loss: str = "", penalty: str = "") -> Instance:
    """A large one is wide. Columns are correlated, in any units, and some are copies or zero."""
    loss, penalty = loss or rng.choice(LOSSES), penalty or rng.choice(PENALTIES)
    (rows, groups), outputs = (40, 70) if large else (60, 4), (CLASSES,) * (loss == "multinomial")
    Z = correlated(rng, rows, 3 * groups + 1, rng.choice([0, 0.5, 0.95]))
    if sparse := rng.random() < 0.3:
        Z *= rng.random(Z.shape) < 0.2
    Z[:, 0], Z[:, 2], Z[:, 5] = 1, Z[:, 1], 0
    signal = Z[:, :7] @ rng.normal(size=(7, *outputs))
    offset, weights = rng.normal(size=signal.shape) / 3, rng.integers(0, 4, rows) * 1.0
    w = cp.Variable((Z.shape[1], *outputs))
    signal -= signal.mean(axis=0)
    kind, data, losses = _loss(loss, rng, signal / signal.std(), Z @ w + offset)
    columns, cost = np.r_[1, np.repeat(unit(rng, groups), 3)], unit(rng)
    scales = columns.reshape(-1, *[1] * len(outputs))
    ours, twin, constraints = _penalty(penalty, rows * 10 ** rng.uniform(-2.5, -0.3), w, scales)
    F = scipy.sparse.csc_array(Z * columns) if sparse else Z * columns
    f = cost * kind(F, *data, weights=weights, offset=offset)
    problem = mg.Problem(f=f, p=cost * ours, x_shape=w.shape)
    # A free intercept has no best value if the rows with a weight are all alike.
    y = data[0][weights > 0]
    endless = len(set(y)) < (CLASSES if outputs else 2) and loss in LOSSES[3:]
    twin_problem = cp.Problem(cp.Minimize(weights @ losses + twin), constraints)
    return Instance(problem, twin_problem, cost, no_minimiser=endless)
