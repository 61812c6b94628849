"""Every model on the device, against the CPU's route on the host."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

import mgadmm_jax as mg
from mgadmm_jax.__main__ import examples
from mgadmm_jax.base import device

from .. import checker, generators
from ..timing import timed
from .runner import Row, Run, accelerators_route, outcome_of

# For the objective, in each precision.
ACCURACY = {"float64": 1e-5, "float32": 1e-3}
STEP = 1e-4


def _softplus(x: Any, H: Any) -> Any:
    return jax.nn.softplus(H @ x).sum()


@functools.cache
def all_models() -> dict[str, Any]:
    """The demo's, and two that take the other kinds of x-step. All their data are fields."""
    models: dict[str, Any] = examples()
    image = np.random.default_rng(0).normal(size=(20, 16))
    variation = mg.prox.GroupNorm(axis=0, weight=0.3).of(mg.operators.Gradient(image.shape))
    function = mg.smooth.Function(_softplus, models["QP"].A)
    return models | {
        "Problem": dataclasses.replace(models["Problem"], f=function),
        "sparse QP": generators.smoothing_qp(6000),
        "total variation": mg.Problem(f=mg.smooth.LeastSquares(1, image), p=variation),
    }


@contextlib.contextmanager
def _on_the_host() -> Iterator[None]:
    with jax.default_device(jax.devices("cpu")[0]), device.assuming(device.CPU):
        yield


def plain_call(name: str, precision: str, _: Run) -> Row:
    """Data in float64 comes from NumPy, and data in float32 is on the device."""

    def single(leaf: Any) -> Any:
        if isinstance(leaf, np.ndarray):
            return jax.device_put(leaf.astype(precision))
        return leaf.astype(precision) if hasattr(leaf, "nnz") else leaf

    model = all_models()[name]
    with accelerators_route():
        given = model if precision == "float64" else jax.tree.map(single, model)
        result, seconds = timed(lambda: jax.device_get(mg.solve(given)))
    with _on_the_host():
        error = checker.relative_error(result.objective, mg.solve(model, tol=1e-8).objective)
        right = error <= ACCURACY[precision] and mg.verify(model, result).ok
    return {
        "outcome": outcome_of(result.converged, right and result.objective.dtype == precision),
        "iterations": result.iterations,
        "error": error,
        "first call": seconds,
    }


# One number that each of these models depends on.
_VARIED: dict[str, Callable[[Any, Any], Any]] = {
    "QP": lambda model, t: dataclasses.replace(model, q=model.q + t),
    "InverseCovariance": lambda model, t: dataclasses.replace(model, alpha=0.1 + t),
    "SDP": lambda model, t: dataclasses.replace(model, C=model.C + t),
    "Problem": lambda model, t: dataclasses.replace(model, p=mg.prox.L1(0.5 + t)),
}


def transformed(name: str, transformation: str, _: Run) -> Row:
    """A number that depends on the whole solution, or its derivative, against plain calls."""

    def reading(t: Any) -> tuple[Any, Any]:
        result = mg.solve(_VARIED[name](all_models()[name], t), tol=1e-10)
        part = jax.tree.leaves(result.solution)[0].ravel()
        return result.objective + part @ np.cos(np.arange(part.size)), result.converged

    points = 0.01 + np.array([-STEP, 0, STEP])
    with _on_the_host():
        values = np.array([reading(t)[0] for t in points])
    function, argument, expected = {
        "jit": (reading, points[1], values[1]),
        "vmap": (jax.vmap(reading), points, values),
        "grad": (jax.grad(reading, has_aux=True), points[1], (values[2] - values[0]) / (2 * STEP)),
    }[transformation]
    with accelerators_route():
        (found, solved), seconds = timed(lambda: jax.device_get(jax.jit(function)(argument)))
    error = float(np.max(abs(found - expected) / (1 + abs(expected))))
    bound = 1e-4 if transformation == "grad" else 1e-7
    outcome = outcome_of(np.all(solved), error <= bound)
    return {"outcome": outcome, "error": error, "first call": seconds}
