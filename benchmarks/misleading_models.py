"""Random instances on which small residuals mislead, each with a benign twin for a referee.

A family has one structure, so that it also runs under `jit` and `vmap`.
"""

import functools
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import jax.numpy as jnp
import numpy as np

import mgadmm_jax as mg
from mgadmm_jax import models, prox, smooth
from mgadmm_jax.cvxpy_backend import MGADMMSolver
from mgadmm_jax.cvxpy_backend.solver import cones_of

from .random_models import Generator, Instance, Slope, unit
from .raw_models import LOSSES, SAMPLES, rounded

SOURCES, SINKS = 5, 6
ASSETS = 5


def cone_program(problem: cp.Problem, dtype: type) -> tuple[models.Conic, dict[int, int]]:
    """CVXPY's program in dense arrays, and the first column of each variable, by its id."""
    data = problem.get_problem_data(MGADMMSolver(), solver_opts={})[0]
    P = data["P"].toarray().astype(dtype) if "P" in data else None
    q, A, b = (part.astype(dtype) for part in (data["c"], data["A"].toarray(), data["b"]))
    model = models.Conic(P, q, A, b, cones_of(data["dims"]))
    return model, data[cp.settings.PARAM_PROB].var_id_to_col


def huge_costs(form: str, rng: Generator, dtype: type = np.float64) -> Instance:
    """Transport, where a closed route costs up to 1e14 times an open one, or 1e6 in float32."""
    size, cost, mass = SOURCES * SINKS, unit(rng) ** 0.5, unit(rng) ** 0.25
    closed = rng.random(size) < rng.uniform(0.1, 0.6)
    sums = np.r_[np.kron(np.eye(SOURCES), np.ones(SINKS)), np.tile(np.eye(SINKS), SOURCES)]
    # With these masses the sums agree exactly, in either precision.
    mass, masses = 2 ** np.rint(np.log2(mass)), sums @ (rng.integers(1, 16, size) / 64 * ~closed)
    costs, x = rng.uniform(1, 10, size), cp.Variable(size, nonneg=True)
    price = 10 ** (rng.uniform(4, 14) if dtype is np.float64 else rng.uniform(3, 6))
    parts: Any = (
        cost * np.where(closed, price, costs),
        sums,
        mass * masses,
        np.eye(size),
        np.zeros(size),
    )
    q, E, b, identity, zeros = (part.astype(dtype) for part in parts)
    A, lower, upper = np.r_[E, identity], np.r_[b, zeros], np.r_[b, zeros + np.inf]
    statements = {
        "QP": models.QP(None, q, A, lower, upper),
        "Conic": models.Conic(None, q, np.r_[E, -identity], lower, {"z": len(b), "l": size}),
        "Problem": mg.Problem(f=smooth.Linear(q), p=prox.NonNegative(), A=E, c=b),
        "slack": mg.Problem(f=smooth.Linear(q), A=A, B=-1, q=prox.Box(lower, upper)),
    }
    twin = cp.Problem(cp.Minimize(costs @ x), [sums @ x == masses, closed @ x == 0])
    return Instance(statements[form], twin, cost * mass)


def _logarithms(x: Any, F: Any, weights: Any, q: Any) -> Any:
    return q @ x - weights @ jnp.log(F @ x)


def _roots(x: Any, F: Any, weights: Any, q: Any) -> Any:
    return q @ x - weights @ jnp.sqrt(F @ x)


def slow_descent(form: str, rng: Generator, dtype: type = np.float64) -> Instance:
    """A linear cost less logarithms or roots. Half fall without end; the others stop far out."""
    endless, weights = rng.random() < 0.5, rounded(rng.uniform(0.5, 3, 3), dtype)
    least = 0 if endless else 10 ** rng.uniform(-7 if dtype is np.float64 else -2, 0)
    # The costs are exact in float32, and so is their sum with 1.
    q = np.rint(np.r_[least * 2**20, rng.uniform(0.5, 2, 2) * 2**20]) / 2**20
    q[0] = q[0] or least * (dtype is np.float64)
    F: Any = np.diag(2 ** np.rint(np.log2(unit(rng, 3) ** 0.25))).astype(dtype)
    w: Any = weights.astype(dtype)
    c, x = (q @ F).astype(dtype), cp.Variable(3)
    spread = np.where(q > 0, q, 1)
    if form in ("roots", "second-order cones"):
        optimum = -np.sum(weights**2 / spread) / 4
    else:
        optimum = np.sum(weights * (1 - np.log(weights / spread)))
    model: Any
    if form in ("logarithms", "roots"):
        f = smooth.Function(_roots if form == "roots" else _logarithms, F, w, c)
        model = mg.Problem(f=f, x_shape=3)
    elif form == "Poisson":
        model = mg.Problem(f=smooth.Linear((q - 1).astype(dtype)), p=prox.Poisson(w))
    elif form == "log det":
        basis = np.linalg.qr(rng.normal(size=(3, 3)))[0]
        S = (basis * q @ basis.T).astype(dtype)
        model = mg.Problem(f=smooth.Linear(S), p=prox.NegLogDet(w[0]))
        optimum = np.sum(weights[0] * (1 - np.log(weights[0] / spread)))
    else:
        gain = cp.log if form == "exponential cones" else cp.sqrt
        model = cone_program(cp.Problem(cp.Minimize(c @ x - w @ gain(F @ x))), dtype)[0]
    return Instance(model, cp.Problem(cp.Minimize(optimum)), 1.0, no_minimiser=endless)


def idle_limits(rng: Generator, dtype: type = np.float64) -> Instance:
    """A portfolio with limits that may be idle. CVXPY's own variables are then not unique."""
    L, gains, move = (rng.normal(size=shape) for shape in ((ASSETS, ASSETS), ASSETS, ASSETS))
    even, weights = np.full(ASSETS, 1 / ASSETS), rng.normal(size=ASSETS)
    w, m = cp.Variable(ASSETS), cp.Parameter(ASSETS)
    risks: list[Any] = [
        cp.norm(L @ w),
        cp.norm1(w - even),
        cp.sum_squares(w),
        cp.log_sum_exp(3 * L[:3] @ w),
        cp.lambda_max(L[:3, :3] + L[:3, :3].T + cp.diag(3 * w[:3])),
    ]
    w.value = even
    limits = [risk <= risk.value + 10 ** rng.uniform(-1.3, 0.7) for risk in risks]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(w) - m @ w), [w >= 0, cp.sum(w) == 1, *limits])

    def of_twin(t: float) -> float:
        m.value = gains + t * move
        problem.solve("CLARABEL", tol_gap_abs=1e-13, tol_gap_rel=1e-13, tol_feas=1e-13)
        found, m.value = float(weights @ np.asarray(w.value)), gains
        return found

    m.value = gains + move
    moved = cone_program(problem, dtype)[0]
    m.value = gains
    model, columns = cone_program(problem, dtype)
    padded: np.ndarray = np.zeros(len(model.q), dtype)
    padded[columns[w.id] :][:ASSETS] = weights
    return Instance(model, problem, 1.0, slope=Slope(moved, padded, of_twin))


def parallel_columns(loss: str, rng: Generator, dtype: type = np.float64) -> Instance:
    """Two columns whose small difference matters, an intercept, and perhaps a constant column."""
    term, twin_loss, response = LOSSES[loss]
    Z, scales = rng.normal(size=(SAMPLES, 3)), unit(rng, 2)
    y = rounded(response(rng, Z @ rng.normal(size=3) / 3), dtype)
    apart = 10 ** rng.uniform(-8 if dtype is np.float64 else -2.5, 0)
    constant = np.full(SAMPLES, rng.choice([0, 1]) * unit(rng))
    X = rounded(np.c_[Z[:, 0], Z[:, 0] + apart * Z[:, 1], Z[:, 2]] * scales[[0, 0, 1]], dtype)
    mixing = np.array([[1, -1 / apart, 0], [0, 1 / apart, 0], [0, 0, 1]]) / scales[[0, 0, 1]]
    Z = np.c_[np.ones(SAMPLES), X[:, 0], X[:, 1] - X[:, 0], X[:, 2]] * np.r_[1, mixing.diagonal()]
    w, F = cp.Variable(4), np.c_[np.ones(SAMPLES), X, constant].astype(dtype)
    predictor = cp.Parameter(SAMPLES)

    def measure(solution: Any) -> float:
        predictor.value = (F.astype(np.longdouble) @ np.asarray(solution.x)).astype(float)
        return float(twin_loss(predictor, y).value)

    model = mg.Problem(f=term(F, y.astype(dtype)), x_shape=5)
    return Instance(model, cp.Problem(cp.Minimize(twin_loss(Z @ w, y))), 1.0, measure=measure)


def _each(family: Callable[..., Instance], *forms: str) -> dict[str, Callable[..., Instance]]:
    return {f"{family.__name__}, {form}": functools.partial(family, form) for form in forms}


MISLEADING_FAMILIES: dict[str, Callable[..., Instance]] = {
    **_each(huge_costs, "QP", "Conic", "Problem", "slack"),
    **_each(slow_descent, "logarithms", "roots", "Poisson", "log det"),
    **_each(slow_descent, "exponential cones", "second-order cones"),
    **_each(parallel_columns, "squares", "huber", "gamma"),
    "idle_limits": idle_limits,
}
