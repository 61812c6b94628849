"""Safeguarded Anderson acceleration of type II."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree

from ...base import lapack
from ...base.device import Profile
from ...base.pytrees import (
    Array,
    Tree,
    diagonal_of,
    epsilon,
    pytree,
    rough_log2,
    select,
    static,
    total,
)
from ...base.reductions import products, squares, sums
from ...problem.state import State
from ..updates import Midpoint
from .fixed_point import argument_of, metric_of, with_argument
from .stage import Adjustment, Check, Stage, Step


@dataclasses.dataclass(frozen=True)
class AndersonSettings:
    """The constants of Anderson's method, and of the choice to use it."""

    rho: float = 1.1  # Extrapolation already does what over-relaxation would.
    depth: int = 10  # of the history
    half_depth_from: int = 150_000  # entries
    safeguard: float = 2.0  # A point is dropped if its residual is this many times the last one.
    ridge_power: float = 0.6  # of the machine precision
    largest_coefficients: float = 1e4
    least_stall: int = 100  # iterations without progress, after which it pauses at times
    # An extrapolation has about this many kernels, and this cost for each entry of x and z.
    kernels: int = 20
    cost_per_entry: int = 80
    # It saves about 0.4 of the iterations, so it pays if it adds less than this share to each.
    break_even: float = 0.6
    # Once a period saves each step these kernels, and needs this share more steps.
    kernels_saved: int = 40
    more_steps: float = 0.2
    periodic_rho: float = 1.3
    overshoot: float = 30.0  # the safeguard on the first step after a period


SETTINGS = AndersonSettings()


@pytree
class _History:
    """Differences of recent outputs and residuals, in ring buffers, with their inner products.

    Within a period, `output_steps` collects the outputs themselves.
    """

    output: Tree  # the last one, before it was extrapolated
    residual: Tree
    squared_norm: Array  # of that residual
    extrapolated: Array  # whether the point that the next step starts from is
    overshot: Array  # whether the step after a period's extrapolation was far too long
    output_steps: Tree
    residual_steps: Tree
    gram: Array
    overlaps: Array  # of the residual steps with the residual
    step_norms: Array  # zero in an empty slot
    slot: Array


@pytree
class Extrapolation:
    """The stage's memory."""

    age: Array  # proposals since the restart; at zero, the next is the plain output
    paused: Array
    proposed: Tree  # the input of the map
    history: _History


@dataclasses.dataclass(frozen=True)
class Evaluation:
    """One application of the map."""

    output: Tree
    residual: Tree  # the output less the input, which within a period is its first
    metric: Tree
    age: Array
    active: Array | bool = True  # or else the age is zero, and stays so


@pytree
class Anderson(Stage):
    """The combination of recent outputs whose residuals combine to the least.

    With a `period`, the other steps only record their outputs. On a linear map a period is then a
    cycle of GMRES, and launches few kernels.
    """

    rho: Array | float
    period: int = static(default=1)

    @classmethod
    def of(cls, rho: Array | None, dtype: np.dtype, period: int) -> "Anderson":
        default = SETTINGS.rho if period == 1 else SETTINGS.periodic_rho
        return cls(jnp.asarray(default if rho is None else rho, dtype), period)

    @staticmethod
    def pays(entries: int, cost: float, profile: Profile) -> bool:
        """Whether it saves time on an ordinary run, whose iterations have this cost."""
        own = SETTINGS.cost_per_entry * entries + SETTINGS.kernels * profile.launch
        return own < SETTINGS.break_even * cost

    @staticmethod
    def needs_a_period(cost: float, profile: Profile) -> bool:
        """Whether extrapolating after each iteration of this cost would launch too many kernels."""
        saved = SETTINGS.kernels_saved * profile.launch
        return profile.round_trips and SETTINGS.more_steps * cost < saved

    @staticmethod
    def fits(entries: int, profile: Profile) -> bool:
        """Whether its history stays in the cache. It is then worth having on a slow run."""
        return 2 * SETTINGS.depth * entries < profile.cache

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
        at = Evaluation(output, residual, metric_of(step, midpoint), age, active)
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
        stalled = check.stalled > jnp.maximum(check.count // 2, SETTINGS.least_stall)
        paused = check.met_nan | (stalled & (rough_log2(check.count, 0) % 2 == 1))
        age = jnp.where(going_on.restart, 0, memory.age)
        return going_on, dataclasses.replace(memory, age=age, paused=paused)

    def blank(self, like: Tree) -> _History:
        """The history of a run that has not begun."""
        leaves = jax.tree.leaves(like)
        is_large = sum(leaf.size for leaf in leaves) >= SETTINGS.half_depth_from
        depth = self.period - 1 or (SETTINGS.depth // 2 if is_large else SETTINGS.depth)
        past = jax.tree.map(lambda leaf: jnp.zeros((depth, leaf.size), leaf.dtype), like)
        vector = jnp.zeros(depth, leaves[0].dtype)
        return _History(
            output=like,
            residual=like if self.period == 1 else None,
            squared_norm=vector[0],
            extrapolated=jnp.asarray(False),
            overshot=jnp.asarray(False),
            output_steps=past,
            residual_steps=past if self.period == 1 else None,
            gram=jnp.outer(vector, vector),
            overlaps=vector,
            step_norms=vector,
            slot=jnp.zeros((), jnp.int32),
        )

    def record(self, at: Evaluation, history: _History, is_checked: bool) -> _History:
        """The history after a step that is not extrapolated."""
        if self.period == 1:
            return history
        if not is_checked:
            outputs = _stored(history.output_steps, at.output, history.slot)
            return dataclasses.replace(history, output_steps=outputs, slot=history.slot + 1)
        (length,) = sums(squares(at.residual, at.metric))
        overshot = history.overshot | _overshoots(history, length)
        return dataclasses.replace(history, overshot=overshot, extrapolated=jnp.asarray(False))

    def propose(self, at: Evaluation, history: _History) -> tuple[Tree, Array, _History]:
        """The next input, the next age, and the history."""
        if self.period == 1:
            # The first proposal has no known input, and the second no earlier residual.
            new, usable = _after_a_step(at, history), at.age >= 2
            rejected = history.extrapolated & usable & _is_worse(new, history)
        else:
            new, usable = _after_a_period(at, history), jnp.asarray(at.active)
            rejected = new.overshot | ((at.age > 0) & _is_worse(new, history))
            new = dataclasses.replace(new, overshot=jnp.asarray(False))
        usable &= ~rejected & jnp.isfinite(new.squared_norm)
        step_norms = jnp.where(usable, new.step_norms, 0)
        coefficients = _least_squares(new.gram, new.overlaps, step_norms)
        extrapolated = usable & (jnp.sum(abs(coefficients)) < SETTINGS.largest_coefficients)
        coefficients = jnp.where(extrapolated, coefficients, 0)
        output = select(rejected, history.output, at.output)
        proposed = jax.tree.map(
            lambda last, past: last - (coefficients @ past).reshape(last.shape),
            output,
            new.output_steps,
        )
        new = dataclasses.replace(
            new, output=output, extrapolated=extrapolated, step_norms=step_norms
        )
        # A rejected step returns to the last plain output, whose own input is known. A rejected
        # period starts afresh, since its residual is no measure for the next.
        return proposed, jnp.where(rejected, int(self.period == 1), jnp.minimum(at.age + 1, 2)), new


def _is_worse(new: _History, old: _History) -> Array:
    return ~(new.squared_norm <= SETTINGS.safeguard**2 * old.squared_norm)


def _overshoots(history: _History, squared_length: Array) -> Array:
    """Only the next step shows that. Later ones may be short, far from a solution."""
    return history.extrapolated & (squared_length > SETTINGS.overshoot**2 * history.squared_norm)


def _stored(buffers: Tree, entries: Tree, slot: Array) -> Tree:
    def write(past: Array, entry: Array) -> Array:
        return jax.lax.dynamic_update_index_in_dim(
            past, entry.ravel(), slot, 0, allow_negative_indices=False
        )

    return jax.tree.map(write, buffers, entries)


def _after_a_step(at: Evaluation, old: _History) -> _History:
    """The history with one more difference, and its row of the inner products."""
    steps = optax.tree.sub((at.output, at.residual), (old.output, old.residual))
    weighted = products(at.metric, steps[1])
    squared_norm, step_norm, overlap = sums(
        squares(at.residual, at.metric),
        squares(steps[0], at.metric),
        products(weighted, at.residual),
    )
    steps = jax.tree.map(
        lambda a: jnp.where((at.age >= 2) & jnp.isfinite(squared_norm), a, 0), steps
    )
    output_steps, residual_steps = _stored((old.output_steps, old.residual_steps), steps, old.slot)
    here = jnp.arange(len(old.gram)) == old.slot
    rows = jax.tree.map(lambda past, v: past @ v.ravel(), residual_steps, weighted)
    row = total(jax.tree.leaves(rows))
    return dataclasses.replace(
        old,
        residual=at.residual,
        squared_norm=squared_norm,
        output_steps=output_steps,
        residual_steps=residual_steps,
        gram=jnp.where(here[:, None], row, jnp.where(here, row[:, None], old.gram)),
        overlaps=jnp.where(here, overlap, old.overlaps + row),
        step_norms=jnp.where(here, step_norm, old.step_norms),
        slot=jax.lax.rem(old.slot + 1, np.int32(len(here))),
    )


def _after_a_period(at: Evaluation, old: _History) -> _History:
    """The history with the differences from each step of a period to its last."""

    def flat(tree: Tree) -> Array:
        parts = jax.tree.map(lambda a, like: jnp.broadcast_to(a, like.shape), tree, at.output)
        return ravel_pytree(parts)[0]

    output, metric = flat(at.output), flat(at.metric)
    earlier = jnp.hstack(jax.tree.leaves(old.output_steps))
    residuals = jnp.diff(jnp.vstack([output - flat(at.residual), earlier, output]), axis=0)
    residual_steps, lengths = residuals[-1] - residuals[:-1], jnp.sum(metric * residuals**2, axis=1)
    # After a restart, the first input is that of another map.
    known = (at.age > 0) | (np.arange(len(earlier)) > 0)
    return dataclasses.replace(
        old,
        squared_norm=lengths[-1],
        overshot=old.overshot | _overshoots(old, lengths[0]),
        output_steps=jax.tree.map(lambda a, past: a.ravel() - past, at.output, old.output_steps),
        gram=(metric * residual_steps) @ residual_steps.T,
        overlaps=(metric * residual_steps) @ residuals[-1],
        step_norms=known * jnp.sum(metric * (output - earlier) ** 2, axis=1),
        slot=jnp.zeros_like(old.slot),
    )


def _least_squares(gram: Array, overlaps: Array, step_norms: Array) -> Array:
    """The coefficients that minimise the residual, with a ridge.

    The ridge grows with the steps, so a constant residual, as on an infeasible problem, gives plain
    steps instead of wild ones.
    """
    ridge = epsilon(gram) ** SETTINGS.ridge_power * (abs(diagonal_of(gram)) + abs(step_norms))
    used = (step_norms != 0) & (ridge > 0)
    matrix = jnp.where(used[:, None] & used, gram, 0) + jnp.diag(jnp.where(used, ridge, 1))
    return lapack.cholesky_solve(lapack.cholesky(matrix), jnp.where(used, overlaps, 0))
