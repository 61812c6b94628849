"""Anderson's extrapolation once a stride, where launching its kernels in every step is costly.

The other steps only record their outputs. On a linear map a stride is then a cycle of GMRES.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree

from ...base.device import Profile
from ...base.pytrees import Array, Data, Tree, pytree, static
from ...base.reductions import squares, sums
from ..updates import Midpoint
from .anderson import LARGEST_COEFFICIENTS, SAFEGUARD, least_squares
from .fixed_point import Accelerator, Evaluation, Extrapolation, argument_of, metric_of
from .stage import Check, Review, Step

RHO = 1.3
# Against extrapolating in every step, it saves these kernels and needs this share more steps.
KERNELS_SAVED = 40
MORE_STEPS = 0.2
# An extrapolation is undone if the step after it is this many times as long as the one before.
OVERSHOOT = 30.0


@pytree
class _History:
    outputs: Array  # of the steps of this stride so far, flattened
    slot: Array
    plain: Array  # the output that the last extrapolation has replaced
    squared_norm: Array  # of its residual
    overshot: Array


@pytree
class PeriodicAnderson(Accelerator):
    """The combination of a stride's outputs whose residuals combine to the least."""

    rho: Data
    steps: int = static()  # of a stride

    periodic = needs_a_check = True

    @classmethod
    def of(cls, rho: Data, dtype: Data, steps: int) -> "PeriodicAnderson":
        return cls(jnp.asarray(RHO if rho is None else rho, dtype), steps)

    @staticmethod
    def pays(cost: float, profile: Profile) -> bool:
        """Whether it beats `Anderson` on iterations of this cost."""
        return MORE_STEPS * cost < KERNELS_SAVED * profile.launch

    def blank(self, like: Tree) -> _History:
        flat = _flat(like)
        outputs = jnp.zeros((self.steps - 1, flat.size), flat.dtype)
        zero = jnp.zeros((), flat.dtype)
        return _History(outputs, jnp.zeros((), jnp.int32), flat, zero, jnp.asarray(False))

    def extrapolate(
        self, step: Step, midpoint: Midpoint, memory: Extrapolation
    ) -> tuple[Midpoint, Extrapolation]:
        if step.ends_stride:
            return super().extrapolate(step, midpoint, memory)
        history, output = memory.history, _flat(argument_of(step, midpoint))
        outputs = jax.lax.dynamic_update_index_in_dim(
            history.outputs, output, history.slot, 0, allow_negative_indices=False
        )
        history = dataclasses.replace(history, outputs=outputs, slot=history.slot + 1)
        return midpoint, dataclasses.replace(memory, history=history)

    def review(
        self, check: Check, review: Review, memory: Extrapolation
    ) -> tuple[Review, Extrapolation]:
        """Only a check sees the next step. Later ones may be short, far from a solution."""
        step, history = check.step, memory.history
        residual = optax.tree.sub(argument_of(step, check.midpoint), memory.proposed)
        (length,) = sums(squares(residual, metric_of(step, check.midpoint)))
        extrapolated = (memory.age > 0) & (check.count > check.since + 1) & check.finite
        overshot = history.overshot | (
            extrapolated & (length > OVERSHOOT**2 * history.squared_norm)
        )
        history = dataclasses.replace(history, overshot=overshot)
        return super().review(check, review, dataclasses.replace(memory, history=history))

    def propose(self, at: Evaluation, history: _History) -> tuple[Tree, Array, _History]:
        """Here `at.residual` is the movement of the whole stride."""
        (output, split), earlier = ravel_pytree(at.output), history.outputs
        metric = _flat(
            jax.tree.map(lambda w, a: jnp.broadcast_to(w, a.shape), at.metric, at.output)
        )
        squared_norm = jnp.sum(metric * (output - earlier[-1]) ** 2)
        worse = ~(squared_norm <= SAFEGUARD * history.squared_norm)
        rejected = history.overshot | ((at.age > 0) & worse)
        # After a restart, the first input is that of another map.
        usable = ((at.age > 0) | (np.arange(len(earlier)) > 0)) & at.active & ~rejected
        points = jnp.concatenate([(output - _flat(at.residual))[None], earlier, output[None]])
        plain = jnp.where(rejected, history.plain, output)
        history = _History(
            earlier, jnp.zeros_like(history.slot), plain, squared_norm, jnp.asarray(False)
        )
        return (
            split(plain + _extrapolation(points, metric, usable)),
            usable[-1].astype(jnp.int32),
            history,
        )


def _extrapolation(points: Array, metric: Data, usable: Array) -> Array:
    """The move from the last of the `points`, each of which is the output for the one before.

    `usable` has an entry for each step but the last.
    """
    residuals = jnp.diff(points, axis=0)
    residual_steps, output_steps = residuals[-1] - residuals[:-1], points[-1] - points[1:-1]
    weighted, step_norms = metric * residual_steps, jnp.sum(metric * output_steps**2, axis=1)
    weights = least_squares(
        weighted @ residual_steps.T, weighted @ residuals[-1], step_norms, usable
    )
    modest = usable[-1] & (jnp.sum(abs(weights)) < LARGEST_COEFFICIENTS)
    return jnp.where(modest, -jnp.sum(weights[:, None] * output_steps, axis=0), 0)


def _flat(tree: Tree) -> Array:
    return ravel_pytree(tree)[0]
