"""Turning an earlier result or solution into a starting point."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..admm.first_sigma import primal_size
from ..admm.residuals import Forces
from ..admm.storage import read_off, stored
from ..base.arrays import as_array, fit, is_array_list
from ..base.pytrees import Array, Data, Tree, full_precision, largest, norm, pytree, ratio, select
from ..base.reductions import sums
from ..problem.form import Form
from ..problem.model import Coordinates, Model
from ..problem.state import state_at
from ..prox.term import Zero
from ..results.result import Result
from ..results.status import Status

# From this status on, a run's iterates have drifted off or mean nothing.
FIRST_USELESS = Status.PRIMAL_INFEASIBLE
# A start whose residuals are this many times those of zero is dropped.
USELESS = 1e3


@pytree
class WarmStart:
    """A solution, with the sigma and status of its run. A sigma of NaN is unknown."""

    solution: Any
    sigma: Data
    status: Data
    spent: tuple[Array, Array] | None = None  # iterations and steps that count for this solve


def read_warm_start(init: Any) -> WarmStart | None:
    """`init` with its fields as arrays. Shapes are checked once the problem's are known."""
    if init is None or isinstance(init, WarmStart):
        return init
    solution = init.solution if isinstance(init, Result) else init
    if not dataclasses.is_dataclass(solution) or isinstance(solution, type | Model):
        raise TypeError(f"init must be a Result or a solution, not a {type(init).__name__}")
    if isinstance(init, Result) and np.ndim(init.status):
        raise ValueError("init is a batch; pick member i by jax.tree.map(lambda a: a[i], init)")

    def read(name: str, value: Any) -> Tree:
        return jax.tree.map(
            lambda leaf: 1.0 * as_array(f"init.{name}", leaf, real=False),
            value,
            is_leaf=is_array_list,
        )

    solution = type(solution)(**{name: read(name, part) for name, part in vars(solution).items()})
    if isinstance(init, Result):
        return WarmStart(solution, as_array("sigma", init.sigma), as_array("status", init.status))
    return WarmStart(solution, np.asarray(np.nan), np.asarray(Status.SOLVED, np.int32))


@full_precision
def solution_shapes(model: Model) -> Any:
    """The model's solution, with shapes in place of arrays."""
    return _at_cold_start.eval_shape(model)


@jax.jit
def _at_cold_start(model: Model) -> Any:
    form = model.form()
    return read_off(model, stored(form, state_at(form, *model.cold_start(form))))[0]


def blank_start(model: Model, dtype: np.dtype) -> WarmStart:
    """A warm start that is never used, so that cold and warm solves share a compilation."""
    zeros = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), solution_shapes(model))
    return WarmStart(zeros, np.asarray(np.nan, dtype), np.asarray(Status.NON_FINITE, np.int32))


def starting_point(model: Model, form: Form, warm: WarmStart | None) -> tuple[Coordinates, Array]:
    """The warm start and its sigma where they are usable, and otherwise the cold start and NaN.

    A usable start without a sigma has zero.
    """
    cold = model.cold_start(form)
    if warm is None:
        return cold, jnp.full((), jnp.nan, form.c.dtype)
    point = model.start(form, completed(warm.solution, solution_shapes(model)))
    nonsense = sums(jax.tree.map(lambda part: 0 * part, point))[0]
    distance = jnp.maximum(_distance(form, point), model.misfit(form, point))
    usable = (warm.status < int(FIRST_USELESS)) & jnp.isfinite(nonsense) & ~(distance > USELESS)
    return select(usable, point, cold), jnp.where(usable, jnp.nan_to_num(warm.sigma), jnp.nan)


def _distance(form: Form, point: Coordinates) -> Array:
    """A start's residuals over those of zero, or about that. It shows a start in other units."""
    state, distances = state_at(form, *point), [jnp.zeros((), form.c.dtype)]
    if form.c.size:
        size = math.sqrt(form.c.size) * primal_size(form, 1.0)
        distances.append(ratio(norm(state.x.image + state.y.image - form.c), size))
    if isinstance(form.x.prox, Zero) and form.x.traits.quadratic:
        slope = form.x.gradients(form.zeros(form.x), jnp.zeros_like(form.c))[0]
        distances.append(ratio(norm(Forces.on(form.x, state.x, state.z).residual), norm(slope)))
    return largest(*distances)


def completed(given: Any, wanted: Any) -> Any:
    """`given` with zeros for missing fields, or an error if it belongs to another problem."""
    if type(given) is not type(wanted):
        raise TypeError(
            f"init is a {type(given).__name__}, but a {type(wanted).__name__} is needed"
        )

    def fitted(name: str, part: Tree, like: Tree) -> Tree:
        if part is None:
            return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), like)
        if name == "duals" and isinstance(part, tuple) and isinstance(like, tuple):
            # Results of large problems have been stored without those of the terms on x itself.
            part += fitted(name, None, like[len(part) :])
        if len({jax.tree.structure(part), jax.tree.structure(like)}) > 1:
            raise ValueError(f"init.{name} does not have the blocks of this problem's solution")
        return jax.tree.map(functools.partial(fitted_array, f"init.{name}"), part, like)

    def fitted_array(name: str, array: Data, like: Data) -> Data:
        if np.iscomplexobj(array) and not np.iscomplexobj(like):
            raise TypeError(f"{name} is complex, and this problem's solution is not")
        array = fit(name, array, like.shape)
        return array.astype(like.dtype) if np.iscomplexobj(like) else array

    fields = vars(wanted).items()
    return type(wanted)(**{name: fitted(name, getattr(given, name), like) for name, like in fields})
