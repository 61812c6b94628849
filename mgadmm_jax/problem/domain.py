"""The domain of a user's own function: a cold start inside it, and solutions on its edge."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from ..base.arrays import is_traced
from ..base.batching import when
from ..base.pytrees import Array, Blocks, epsilon, ratio, select, total
from ..base.reductions import squares, sums
from ..interpreter.programs import interpretable
from ..operators.spectrum import probe
from ..smooth.function import TracedFunction
from ..smooth.logarithms import is_singular_somewhere
from ..smooth.placement import OnWindow, PerBlock
from .form import Form, Side

# The entries of the points that are tried in turn, times about 1. The last is the identity matrix.
LEVELS = (0.0, 1.0, 1e-3, -1.0, 1e3, 0.0)
# Then come least-squares steps. Their margin shrinks, since the domain may be thin.
LIFTS = 100
MARGIN_DECAY = 0.8
IDLE_WEIGHT = 0.01
CG_STEPS = 30


def has_a_barrier(form: Form) -> bool:
    """Whether p or q may fall without end while its slope vanishes, as -log x does."""

    def falls(node: object) -> bool:
        return getattr(node, "falls_slowly", False)

    return any(map(falls, jax.tree.leaves((form.x.prox, form.y.prox), falls)))


def with_edges(model: Any) -> Any:
    """A read model, whose callables in f know the entries that may rest on their domain's edge."""
    side = getattr(model, "x", None)
    if not (isinstance(side, Side) and isinstance(side.smooth, PerBlock)):
        return model
    if len(side.shapes) > 1 or side.prox.finite:
        return model

    def marked(node: Any) -> Any:
        if not (isinstance(node, TracedFunction) and is_singular_somewhere(node.fn)):
            return node
        edge = _edge(*jax.lax.stop_gradient((node, side)) if is_traced(side) else (node, side))
        return dataclasses.replace(node, edge=edge) if is_traced(edge) or np.any(edge) else node

    def is_whole(node: Any) -> bool:
        return isinstance(node, TracedFunction | OnWindow)

    smooth = jax.tree.map(marked, side.smooth, is_leaf=is_whole)
    return dataclasses.replace(model, x=dataclasses.replace(side, smooth=smooth))


@interpretable
def _edge(function: TracedFunction, side: Side) -> Array:
    """The entries that p keeps from being negative, with a slope that is moderate but at zero."""
    zeros = jnp.zeros(side.shapes[0], function.fn.program.jaxpr.invars[-1].aval.dtype)
    tiny = float(jnp.finfo(zeros.dtype).tiny) ** 0.45
    at_zero, nearby = (jax.grad(function.value)(zeros + level) for level in (0, tiny))
    lowest = side.prox.kernel(probe(zeros) - 2, jnp.asarray(tiny, zeros.dtype))
    return (lowest >= 0) & ~jnp.isfinite(at_zero) & (abs(nearby) < tiny**-0.25)


def inside(form: Form, side: Side, given: Blocks | None = None) -> Blocks:
    """The given point, or else one that will do, in the prox term's domain."""
    given = form.zeros(side) if given is None else tuple(map(jnp.asarray, given))
    return given if side.traits.trusted else _searched(side, given)


@jax.jit
def _searched(side: Side, given: Blocks) -> Blocks:
    """Simple points first. Then the arguments of logarithms are made positive."""

    def admitted(blocks: Blocks) -> Blocks:
        return side.prox.kernel(blocks[0], jnp.asarray(1e-6, given[0].dtype)), *blocks[1:]

    def will_do(blocks: Blocks) -> Array:
        value, slope = jax.value_and_grad(lambda x: side.smooth_value(x, sum(side.images(x))))(
            blocks
        )
        return jnp.isfinite(value + sums(squares(slope))[0])

    def candidate(number: Array) -> Blocks:
        def entries(like: Array) -> Array:
            point = jnp.asarray(LEVELS, like.dtype)[number % len(LEVELS)] * (1 + probe(like) / 4)
            if like.ndim != 2:
                return point
            return point + (number == len(LEVELS) - 1) * jnp.eye(
                len(like), like.shape[1], dtype=like.dtype
            )

        return select(number % len(LEVELS) == 0, given, tuple(map(entries, given)))

    bounded = bool(jax.eval_shape(_arguments, side, given))

    def attempt(carry: tuple[Blocks, Array, Array]) -> tuple[Blocks, Array, Array]:
        blocks, _, number = carry
        simple, later = candidate(number), number - len(LEVELS)
        if bounded:
            margin = MARGIN_DECAY ** (later - 1).astype(blocks[0].dtype)
            simple = when(later > 0, lambda: _lifted(side, blocks, margin), simple)
        blocks = admitted(simple)
        return blocks, will_do(blocks), number + 1

    # If no simple point will do, the count comes round to the first again.
    first = given, jnp.asarray(False), jnp.zeros((), np.int32)
    last = len(LEVELS) + bounded * LIFTS
    return jax.lax.while_loop(lambda c: ~c[1] & (c[2] <= last), attempt, first)[0]


def _arguments(side: Side, blocks: Blocks) -> list[Array]:
    return side.smooth.positive_arguments(blocks) + side.of_image.positive_arguments(
        total(side.images(blocks))
    )


def _lifted(side: Side, blocks: Blocks, margin: Array) -> Blocks:
    """The least-squares step that lifts low arguments to the margin, and moves others little."""
    flat, split = ravel_pytree(blocks)
    values, forward = jax.linearize(lambda v: jnp.concatenate(_arguments(side, split(v))), flat)

    def backward(rows: Array) -> Array:
        return jax.linear_transpose(forward, flat)(rows)[0]

    weights = jnp.where(values < margin, 1, IDLE_WEIGHT)
    # The columns may be in any units.
    norms = sum(backward(sample) ** 2 for sample in (probe(values), jnp.ones_like(values)))
    step = jax.scipy.sparse.linalg.cg(
        lambda v: backward(weights * forward(v)),
        backward(jnp.maximum(margin - values, 0)),
        M=lambda v: ratio(v, norms),
        maxiter=CG_STEPS,
        tol=epsilon(flat) ** 0.7,
    )[0]
    return split(flat + step)
