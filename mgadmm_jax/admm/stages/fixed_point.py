"""(17) as a fixed-point map, for an accelerator to wrap.

The map is cut between the x- and y-updates. There its argument is the relaxed multiplier t of
Douglas-Rachford splitting, with any block that a proximal term remembers, and the map is averaged
at every point, extrapolated ones too. That is not so for (x, y, z).
"""

import abc
import dataclasses
from typing import Any

import jax.numpy as jnp
import optax

from ...base.pytrees import Array, Tree, pytree, rough_log2
from ...operators.dual import OwnMetric
from ...problem.state import State
from ..metrics import DiagonalMetric
from ..updates import Midpoint
from .stage import Adjustment, Check, Stage, Step

LEAST_STALL = 100


@pytree
class Extrapolation:
    """An accelerator's memory."""

    age: Array  # proposals since the restart; at zero, the next is the plain output
    paused: Array
    proposed: Tree  # the input of the map
    history: Any


@dataclasses.dataclass(frozen=True)
class Evaluation:
    """One application of the map."""

    output: Tree
    residual: Tree  # the output less the input, which within a period is its first
    metric: Tree
    age: Array
    count: Array  # the number of the iteration
    active: Array | bool = True  # or else the age is zero, and stays so


class Accelerator(Stage, abc.ABC):
    """A rule that turns the outputs of the map into its next input."""

    rho: Array | float
    period = 1  # the steps for each extrapolation

    @abc.abstractmethod
    def blank(self, like: Tree) -> Any:
        """The history of a run that has not begun."""

    @abc.abstractmethod
    def propose(self, at: Evaluation, history: Any) -> tuple[Tree, Array, Any]:
        """The next input, the next age, and the history."""

    def record(self, at: Evaluation, history: Any, is_checked: bool) -> Any:
        """The history after a step that is not extrapolated."""
        return history

    def init(self, step: Step, state: State) -> Extrapolation:
        like = optax.tree.zeros_like(argument_of(step, Midpoint(state.x, state.y, state.z)))
        return Extrapolation(jnp.zeros((), jnp.int32), jnp.asarray(False), like, self.blank(like))

    def wrap(self, step: Step, memory: Extrapolation) -> Step:
        return dataclasses.replace(step, scheme=dataclasses.replace(step.scheme, rho=self.rho))

    def extrapolate(
        self, step: Step, midpoint: Midpoint, memory: Extrapolation
    ) -> tuple[Midpoint, Extrapolation]:
        output = argument_of(step, midpoint)
        residual = optax.tree.sub(output, memory.proposed)
        active = ~memory.paused & step.same_map
        age = jnp.where(active, memory.age, 0)
        at = Evaluation(output, residual, metric_of(step, midpoint), age, step.count, active)
        if step.is_checked or not step.ends_period:
            history = self.record(at, memory.history, step.is_checked)
            proposed = output if step.is_checked else memory.proposed
            return midpoint, dataclasses.replace(memory, proposed=proposed, history=history)
        proposed, age, history = self.propose(at, memory.history)
        memory = Extrapolation(age, memory.paused, proposed, history)
        return with_argument(step, midpoint, proposed), memory

    def update(
        self, check: Check, going_on: Adjustment, memory: Extrapolation
    ) -> tuple[Adjustment, Extrapolation]:
        """The first NaN is blamed on extrapolation, which then stops."""
        # If the residuals stop falling, there may be no solution. A certificate needs plain ADMM
        # iterates, so acceleration is then off in every other doubling of the iteration count.
        stalled = check.stalled > jnp.maximum(check.count // 2, LEAST_STALL)
        paused = check.met_nan | (stalled & (rough_log2(check.count, 0) % 2 == 1))
        age = jnp.where(going_on.restart, 0, memory.age)
        return going_on, dataclasses.replace(memory, age=age, paused=paused)


def _remembered(step: Step) -> list[tuple[int, int]]:
    """The side and index of each block whose old value enters the next step."""
    return [
        (s, i)
        for s, (side, metrics) in enumerate(zip(step.form.sides, step.scheme.metrics, strict=True))
        for i, metric in enumerate(metrics)
        if not (metric.exact and side.traits.quadratic and i == len(metrics) - 1)
    ]


def argument_of(step: Step, midpoint: Midpoint) -> Tree:
    """What the map acts on. An image rides along unless it costs nothing to recompute."""
    parts: list[Any] = []
    for s, i in _remembered(step):
        at, A = (midpoint.x, midpoint.y)[s], step.form.sides[s].operators[i]
        parts.append((at.blocks[i], at.images[i] if A.diagonal is None else None))
    return midpoint.t, parts


def with_argument(step: Step, midpoint: Midpoint, argument: Tree) -> Midpoint:
    (t, parts), variables = argument, [midpoint.x, midpoint.y]
    for (s, i), (block, image) in zip(_remembered(step), parts, strict=True):
        at = variables[s]
        image = step.form.sides[s].operators[i].apply(block) if image is None else image
        variables[s] = dataclasses.replace(
            at,
            blocks=(*at.blocks[:i], block, *at.blocks[i + 1 :]),
            images=(*at.images[:i], image, *at.images[i + 1 :]),
        )
    return Midpoint(variables[0], variables[1], t)


def metric_of(step: Step, midpoint: Midpoint) -> Tree:
    """Weights for the norm in which the map is averaged: |t|^2 / sigma + |x|_S^2 + |y|_T^2."""
    scheme, penalty = step.scheme, step.sigma * step.scheme.weights
    parts = []
    for s, i in _remembered(step):
        metric, A = scheme.metrics[s][i], step.form.sides[s].operators[i]
        majorizer_scale = (midpoint.x, midpoint.y)[s].majorizer_scale
        on_block = majorizer_scale * step.scaling.diagonals[s][i].curvature
        # In a sweep, sigma |A_i x_i|^2 bounds the sGS term of every block but the last.
        on_image = penalty * (i < len(scheme.metrics[s]) - 1)
        if isinstance(A, OwnMetric):
            on_block, on_image = jnp.zeros_like(step.sigma), penalty
        elif isinstance(metric, DiagonalMetric) and not metric.exact:
            on_block, on_image = metric.entries(majorizer_scale, step.sigma), on_image - penalty
        if A.diagonal is not None:
            on_block, on_image = on_block + on_image * A.diagonal**2, None
        parts.append((on_block, on_image))
    return 1 / penalty, parts
