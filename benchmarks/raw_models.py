"""Random fits on raw columns, and ill-conditioned QPs, each with a benign twin for a referee.

A family has one structure, so that it also runs under `jit` and `vmap`. In float32 its instances
are milder, and their data is rounded before the twin is made.
"""

import functools
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import mgadmm_jax as mg
from mgadmm_jax import models, prox, smooth

from .random_models import Generator, Instance, Slope, unit

SAMPLES, FEATURES = 30, 4


def rounded(array: Any, dtype: type) -> np.ndarray:
    return np.asarray(array, dtype).astype(float)


def _poisson(x: Any, F: Any, y: Any) -> Any:
    return jnp.sum(jnp.exp(F @ x) - y * (F @ x))


def _gamma(x: Any, F: Any, y: Any) -> Any:
    return jnp.sum(F @ x + y * jnp.exp(-(F @ x)))


# For each: our term, CVXPY's, and the response for a predictor.
LOSSES: dict[str, tuple[Callable[..., Any], ...]] = {
    "squares": (
        smooth.LeastSquares,
        lambda eta, y: cp.sum_squares(eta - y) / 2,
        lambda rng, eta: 3 * eta + rng.normal(size=SAMPLES),
    ),
    "huber": (
        smooth.Huber,
        lambda eta, y: cp.sum(cp.huber(eta - y)) / 2,
        lambda rng, eta: 3 * eta + rng.standard_t(2, size=SAMPLES),
    ),
    "logistic": (
        smooth.Logistic,
        lambda eta, y: cp.sum(cp.logistic(-cp.multiply(y, eta))),
        lambda rng, eta: np.sign(rng.choice([1, 10]) * eta + rng.logistic(size=SAMPLES)),
    ),
    "poisson": (
        functools.partial(smooth.Function, _poisson),
        lambda eta, y: cp.sum(cp.exp(eta)) - y @ eta,
        lambda rng, eta: rng.poisson(np.exp(eta / 2 - rng.choice([0, 1]))),
    ),
    "gamma": (
        functools.partial(smooth.Function, _gamma),
        lambda eta, y: cp.sum(eta) + y @ cp.exp(-eta),
        lambda rng, eta: rng.gamma(2, np.exp(eta / 2)),
    ),
}


def _lacks_a_minimiser(loss: str, free: np.ndarray, y: np.ndarray) -> bool:
    """Whether the unpenalised columns can lower some sample's loss without end, and raise none."""
    if loss not in ("logistic", "poisson"):
        return False
    falling = y[:, None] * free if loss == "logistic" else -free[y == 0]
    fixed = free[y > 0] if loss == "poisson" else free[:0]
    rows = -falling, np.zeros(len(falling)), fixed, np.zeros(len(fixed))
    return bool(scipy.optimize.linprog(-falling.sum(axis=0), *rows, bounds=(-1, 1)).fun < -1e-6)


def likelihood(loss: str, rng: Generator, dtype: type = np.float64) -> Instance:
    """An intercept, a rare level, and columns in any units, some far from zero. Half have an l1."""
    term, twin_loss, response = LOSSES[loss]
    level = np.arange(SAMPLES) < rng.integers(2, 10)
    Z = np.c_[level, rng.normal(size=(SAMPLES, FEATURES - 1))]
    y = rounded(response(rng, Z @ rng.normal(size=FEATURES)), dtype)
    far = 10 ** rng.uniform(0, 9 if dtype is np.float64 else 2.5, FEATURES)
    scales = unit(rng, FEATURES)
    centres = rounded(
        scales * far * (rng.random(FEATURES) < 0.4) * (np.arange(FEATURES) > 0), dtype
    )
    X = rounded(scales * Z + centres, dtype)
    Z = np.c_[np.ones(SAMPLES), (X - centres) / scales]
    weights = np.r_[0, rng.choice([0, 1]) * 10 ** rng.uniform(-1, 0.7) * np.ones(FEATURES)]
    w, F = cp.Variable(FEATURES + 1), np.c_[np.ones(SAMPLES), X].astype(dtype)
    cost = twin_loss(Z @ w, y) + weights @ cp.abs(w)
    penalty = prox.L1((weights * np.r_[1, scales]).astype(dtype))

    def measure(solution: Any) -> float:
        x = np.asarray(solution.x, np.longdouble)
        w.value = np.r_[x[0] + centres @ x[1:], scales * x[1:]].astype(float)
        return float(cost.value)

    return Instance(
        mg.Problem(f=term(F, y.astype(dtype)), p=penalty, x_shape=(FEATURES + 1,)),
        cp.Problem(cp.Minimize(cost)),
        1.0,
        measure=measure,
        no_minimiser=_lacks_a_minimiser(loss, Z[:, weights == 0], y),
    )


def _linear_poisson(x: Any, F: Any, y: Any) -> Any:
    return jnp.sum(F @ x - y * jnp.log(F @ x))


def positive_predictor(rng: Generator, dtype: type = np.float64) -> Instance:
    """Counts whose mean is F x itself, so that f is undefined at zero and at most other points."""
    Z = np.c_[np.ones(SAMPLES), rng.normal(size=(SAMPLES, FEATURES))]
    y = 1.0 + rng.poisson(np.maximum(Z @ np.r_[10, rng.normal(size=FEATURES)], 0))
    mixed = Z @ np.linalg.qr(rng.normal(size=(FEATURES + 1,) * 2))[0] if rng.random() < 0.5 else Z
    F, w = (mixed * unit(rng, FEATURES + 1) ** 0.5).astype(dtype), cp.Variable(FEATURES + 1)
    model = mg.Problem(f=smooth.Function(_linear_poisson, F, y.astype(dtype)), x_shape=w.shape)
    return Instance(model, cp.Problem(cp.Minimize(cp.sum(Z @ w) - y @ cp.log(Z @ w))), 1.0)


def _with_slope(
    at: Callable[[float], tuple[Any, cp.Problem]], x: Any, rng: Generator, dtype: type
) -> Instance:
    """`at` gives the data of a QP and its twin, both affine in a number. `x` leads the solution."""
    weights = rng.normal(size=x.size)

    def qp(t: float) -> models.QP:
        data: list[Any] = [np.asarray(part, dtype) for part in at(t)[0]]
        return models.QP(*data)

    def of_twin(t: float) -> float:
        at(t)[1].solve("CLARABEL", tol_gap_abs=1e-13, tol_gap_rel=1e-13, tol_feas=1e-13)
        return float(weights @ x.value)

    padded: np.ndarray = np.pad(weights, (0, len(qp(0).q) - x.size)).astype(dtype)
    return Instance(qp(0), at(0)[1], 1.0, slope=Slope(qp(1), padded, of_twin))


def heavy_slack(rng: Generator, dtype: type = np.float64) -> Instance:
    """A safety filter: bounded inputs, and soft rows whose slacks cost up to 1e9."""
    G, h, wish = (rounded(rng.normal(size=shape), dtype) for shape in ((3, 2), 3, 2))
    moves = rng.normal(size=3), rng.normal(size=2)
    weight, squared = rounded(10 ** rng.uniform(0, 9), dtype), rng.random() < 0.5
    square, linear = (
        (weight, 0)
        if squared
        else (0, rounded(weight ** (2 / 3 if dtype is np.float64 else 4 / 9), dtype))
    )
    x, s = cp.Variable(2), cp.Variable(3, nonneg=True)
    A = np.r_[np.c_[G, -np.eye(3)], np.eye(5)]
    lower = np.r_[np.full(3, -np.inf), -1, -1, np.zeros(3)]

    def at(t: float) -> tuple[Any, cp.Problem]:
        limits, goal = 2 * h + t * moves[0], 2 * wish + t * moves[1]
        P, q = np.diag([1, 1, square, square, square]), np.r_[-goal, np.full(3, linear)]
        upper = np.r_[limits, 1, 1, np.full(3, np.inf)]
        slack = s / np.sqrt(weight) if squared else s
        price = cp.sum_squares(s) / 2 if squared else linear * cp.sum(s)
        cost = cp.sum_squares(x) / 2 - goal @ x + price
        twin = cp.Problem(cp.Minimize(cost), [G @ x - slack <= limits, x >= -1, x <= 1])
        return (P, q, A, lower, upper), twin

    return _with_slope(at, x, rng, dtype)


def parallel_rows(rng: Generator, dtype: type = np.float64) -> Instance:
    """Two equations that nearly agree. The twin has their difference in place of the second."""
    apart = 10 ** rng.uniform(-5 if dtype is np.float64 else -2, 0)
    first, other, q, move = rng.normal(size=(4, 5))
    E = rounded([first, first + apart * other], dtype)
    b, q = rounded(E @ rng.uniform(-1, 1, 5), dtype), rounded(q, dtype)
    x, mixing = cp.Variable(5), np.array([[1, 0], [-1 / apart, 1 / apart]])

    def at(t: float) -> tuple[Any, cp.Problem]:
        data = (
            np.eye(5),
            q + t * move,
            np.r_[E, np.eye(5)],
            np.r_[b, -np.ones(5)],
            np.r_[b, np.ones(5)],
        )
        cost = cp.sum_squares(x) / 2 + data[1] @ x
        return data, cp.Problem(cp.Minimize(cost), [mixing @ E @ x == mixing @ b, x >= -1, x <= 1])

    return _with_slope(at, x, rng, dtype)


def square_bound(rng: Generator, dtype: type = np.float64) -> Instance:
    """A portfolio in any currency, with its variance bounded as a modelling layer writes that."""
    gains, spreads = np.sort(rng.uniform(0.02, 0.3, (2, 3)))
    budget = 10 ** (rng.uniform(-3, 7) if dtype is np.float64 else rng.uniform(0, 2))
    risk, x = rng.uniform(spreads[0], spreads[2]), cp.Variable(3, nonneg=True)
    A = np.r_[np.ones((1, 3)), -np.eye(3), np.zeros((2, 3)), -2 * np.diag(spreads)]
    variance = (risk * budget) ** 2
    b = np.r_[budget, np.zeros(3), variance + 1, variance - 1, np.zeros(3)]
    data = (part.astype(dtype) for part in (-gains, A, b))
    limits = [cp.sum(x) == 1, cp.norm(cp.multiply(spreads, x)) <= risk]
    twin = cp.Problem(cp.Minimize(-10 * gains @ x), limits)
    return Instance(models.Conic(None, *data, {"z": 1, "l": 3, "q": [5]}), twin, budget / 10)  # type: ignore[call-arg]


RAW_FAMILIES: dict[str, Callable[..., Instance]] = {
    **{loss: functools.partial(likelihood, loss) for loss in LOSSES},
    **{f.__name__: f for f in (positive_predictor, heavy_slack, parallel_rows, square_bound)},
}
