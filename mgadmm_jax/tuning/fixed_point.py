"""(17) as a fixed-point map, for an accelerator to wrap.

The map is cut between the x- and y-updates. There its argument is the relaxed multiplier t of
Douglas-Rachford splitting, with any block that a proximal term remembers, and the map is averaged
at every point, extrapolated ones too. That is not so for (x, y, z).
"""

import abc
import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from ..base.pytrees import Array, Tree, select
from ..iteration.metrics import DiagonalMetric
from ..iteration.updates import Scheme, complete, relaxed_multiplier, x_update
from ..operators.structured import OwnMetric
from ..problem.form import Form, State, Variable
from .scaling import Scaling


class Accelerator(abc.ABC):
    """A rule that turns the outputs of a fixed-point map into its next input."""

    age: Array  # at zero, the next proposal is the plain output

    def restarted(self, condition: Array) -> "Accelerator":
        """The state that forgets the past if `condition` holds, for when the map has changed."""
        age = jnp.where(condition, 0, self.age)
        return dataclasses.replace(self, age=age)  # type: ignore[type-var]

    @abc.abstractmethod
    def propose(self, output: Tree, metric: Tree, count: Array) -> tuple[Tree, "Accelerator"]:
        """The next input, from the output at the last. `count` is the number of the iteration."""


def remembered(form: Form, scheme: Scheme) -> list[tuple[int, int]]:
    """The side and index of each block whose old value enters the next step."""
    return [
        (s, i)
        for s, (side, metrics) in enumerate(zip(form.sides, scheme.metrics, strict=True))
        for i, metric in enumerate(metrics)
        if not (metric.exact and side.traits.quadratic and i == len(metrics) - 1)
    ]


def argument(form: Form, scheme: Scheme, x: Variable, y: Variable, t: Array) -> Tree:
    """What the map acts on. An image rides along unless it costs nothing to recompute."""
    parts: list[Any] = []
    for s, i in remembered(form, scheme):
        at, cheap = (x, y)[s], form.sides[s].operators[i].diagonal is not None
        parts.append((at.blocks[i], None if cheap else at.images[i]))
    return t, parts


def _metric(form: Form, scheme: Scheme, scaling: Scaling, state: State, sigma: Array) -> Tree:
    """Weights for the norm in which the map is averaged: |t|^2 / sigma + |x|_S^2 + |y|_T^2."""
    penalty = sigma * scheme.weights
    parts = []
    for s, i in remembered(form, scheme):
        metric, operator = scheme.metrics[s][i], form.sides[s].operators[i]
        stiffness = state.variables[s].stiffness
        on_block = stiffness * scaling.diagonals[s][i].curvature
        # In a sweep, sigma |A_i x_i|^2 bounds the sGS term of every block but the last.
        on_image = penalty * (i < len(scheme.metrics[s]) - 1)
        if isinstance(operator, OwnMetric):
            on_block, on_image = jnp.zeros_like(sigma), penalty
        elif isinstance(metric, DiagonalMetric) and not metric.exact:
            on_block, on_image = metric.entries(stiffness, sigma), on_image - penalty
        if operator.diagonal is not None:
            on_block, on_image = on_block + on_image * operator.diagonal**2, None
        parts.append((on_block, on_image))
    return 1 / penalty, parts


def accelerated_iterations(
    form: Form,
    scheme: Scheme,
    scaling: Scaling,
    carry: tuple[State, Accelerator],
    sigma: Array,
    enabled: Array,
    span: tuple[Array, Array],
) -> tuple[State, Accelerator, State]:
    """Run the iterations of `span`. Also returns the point to judge: (x+, y, z) of the last one.

    The state itself is no answer, since its x may be extrapolated out of the domain of p.
    """
    metric = _metric(form, scheme, scaling, carry[0], sigma)

    def step(count: Array, carry: tuple) -> tuple[State, Accelerator, State]:
        state, accelerator, _ = carry
        x = x_update(form, scheme, state, sigma)
        t = relaxed_multiplier(form, scheme, state, x, sigma)
        output = argument(form, scheme, x, state.y, t)
        (t, parts), accelerator = accelerator.propose(output, metric, count)
        accelerator = accelerator.restarted(~enabled)
        variables = [x, state.y]
        for (s, i), (block, image) in zip(remembered(form, scheme), parts, strict=True):
            image = form.sides[s].operators[i].apply(block) if image is None else image
            at = variables[s]
            variables[s] = dataclasses.replace(
                at,
                blocks=(*at.blocks[:i], block, *at.blocks[i + 1 :]),
                images=(*at.images[:i], image, *at.images[i + 1 :]),
            )
        following = complete(form, scheme, variables[0], variables[1], t, sigma)
        return following, accelerator, State(x, state.y, state.z)

    state, accelerator, candidate = jax.lax.fori_loop(*span, step, (*carry, carry[0]))
    # Before its first update y has no subgradient, and after one step nothing is extrapolated.
    return state, accelerator, select(span[1] == 1, state, candidate)
