"""The rule for sigma.

The iteration contracts in a norm that weighs the distance of z by 1 / sigma and the primal distance
by sigma. The movements since the last update estimate those distances, so sigma heads for their
ratio. Balancing the residuals can drive sigma away for good, so as a rule they have no say.
"""

import dataclasses

import jax
import jax.numpy as jnp
import optax

from ...base.loops import Count, Real, Scalars
from ...base.pytrees import Array, Tree, pytree, select, static
from ...base.reductions import squares, sums
from ...linsys.sparse import SparseFactor
from ...operators.dual import OwnMetric
from ...operators.spectrum import probe
from ...problem.state import State
from ..metrics import DiagonalMetric, factor_of
from ..updates import Scheme
from .stage import Adjustment, Check, Stage, Step


@dataclasses.dataclass(frozen=True)
class SigmaSettings:
    """The constants of the rule for sigma."""

    most_changes: int = 80  # They stop in the end, so that the convergence theorem applies.
    damping: float = 0.5  # the share of the way to the wanted sigma, on a log scale
    smallest_factor: float = 1.5
    largest_factor: float = 100.0
    retreat: float = 0.1  # the factor once the constraint holds to rounding
    least_lag: float = 100.0  # of the dual residual, for that
    range: float = 1e10  # about the first sigma
    # Without progress sigma strays only this far, and further as iterations pass. On a problem
    # without a solution it would run off at once, to where rounding hides the certificate.
    first_radius: float = 300.0
    radius_iterations: int = 100
    # Continuation, as in the inexact augmented Lagrangian method. A low-rank part then gains its
    # singular values from the largest down, far sooner than under any one sigma.
    growth: float = 1.3
    growing_steps: int = 22


SETTINGS = SigmaSettings()
FOLDED_FROM = 1_000_000
FOLDS = 32


@pytree
class _Penalty(Scalars):
    sigma: Real  # as it will be once any growth has ended
    proven: Real  # sigma when the error last halved
    changes: Count
    grows_until: Count  # an iteration


_Memory = tuple[_Penalty, Tree]  # with the position at the last update


@pytree
class Sigma(Stage):
    """Moves sigma when an update is due."""

    first: Array  # that of a cold start, which bounds the range of all later ones
    grows: bool = static()  # whether a cold start begins with continuation

    def init(self, step: Step, state: State) -> _Memory:
        sigma, penalty = step.sigma, _Penalty.zeros(step.sigma.dtype)
        if self.grows:
            penalty = penalty.replace(grows_until=SETTINGS.growing_steps * (sigma == self.first))
            sigma *= SETTINGS.growth ** penalty.grows_until.astype(sigma.dtype)
        sigma = _rounded(step.scheme, in_range(sigma, self.first))
        return penalty.replace(sigma=sigma, proven=sigma), position(step, state)

    def wrap(self, step: Step, memory: _Memory) -> Step:
        if not self.grows:
            return dataclasses.replace(step, sigma=memory[0].sigma)
        left = jnp.maximum(memory[0].grows_until - step.count, 0)
        sigma = memory[0].sigma * SETTINGS.growth ** -left.astype(step.sigma.dtype)
        return dataclasses.replace(step, sigma=sigma, same_map=left == 0)

    def update(
        self, check: Check, going_on: Adjustment, memory: _Memory
    ) -> tuple[Adjustment, _Memory]:
        old, anchor = memory
        balanced, here = movement_ratio(check.step, going_on.state, anchor)
        wanted = old.sigma * _factor(check, balanced / old.sigma)
        proven = jnp.where(check.stalled == 0, old.sigma, old.proven)
        stalled = check.stalled.astype(wanted.dtype) / SETTINGS.radius_iterations
        radius = SETTINGS.first_radius * (1 + stalled) ** 3
        wanted = jnp.clip(in_range(wanted, self.first), proven / radius, proven * radius)
        wanted = _rounded(check.step.scheme, wanted)

        due, least = check.update_is_due, SETTINGS.smallest_factor
        far = (wanted > least * old.sigma) | (least * wanted < old.sigma)
        # The movements of an interval that began during the growth say nothing of sigma.
        may_change = (old.changes < SETTINGS.most_changes) & (check.since >= old.grows_until)
        changed = due & far & may_change
        sigma = jnp.where(changed, wanted, old.sigma)
        new = old.replace(sigma=sigma, proven=proven, changes=old.changes + changed)
        going_on = Adjustment(going_on.state, sigma, going_on.restart | changed)
        return going_on, (new, select(due, here, anchor))


def in_range(sigma: Array, first: Array) -> Array:
    return jnp.clip(sigma, first / SETTINGS.range, first * SETTINGS.range)


def movement_ratio(step: Step, state: State, anchor: Tree) -> tuple[Array, Tree]:
    """How far z has moved from a `position`, over how far the rest has, and the new position."""
    here = position(step, state)
    dual, primal = sums(*squares(optax.tree.sub(here, anchor), _weights(step, state)))
    return jnp.sqrt(dual / primal), here


def _factor(check: Check, undamped: Array) -> Array:
    """The factor on sigma, from the one that would make it the ratio of the two movements."""
    factor, largest = undamped**SETTINGS.damping, SETTINGS.largest_factor
    factor = jnp.clip(jnp.where(jnp.isnan(factor), 1, factor), 1 / largest, largest)
    # Once the constraint holds to rounding, z moves by rounding, and ever more with sigma.
    # A smaller one helps only a dual residual that lags, and would cost x its last digits.
    held = jnp.where(check.lag < SETTINGS.least_lag, 1, jnp.minimum(factor, SETTINGS.retreat))
    factor = jnp.where(check.feasible, held, factor)
    if check.step.form.x.grid is None:
        return factor
    # On a grid z is far from unique, and its drift would raise sigma until x hardly moves.
    return jnp.fmin(factor, jnp.maximum(check.lag**-SETTINGS.damping, SETTINGS.retreat))


def _rounded(scheme: Scheme, sigma: Array) -> Array:
    """A power of two, if each new sigma costs a factorisation: a batch then shares a few."""
    if any(isinstance(factor_of(metric), SparseFactor) for metric in scheme.x_metrics):
        return jnp.exp2(jnp.round(jnp.log2(sigma)))
    return sigma


def position(step: Step, state: State) -> Tree:
    """A long array is folded with random signs, which keeps distances and saves its copy."""

    def folded(part: Array, weights: Array) -> Array:
        if part.size < FOLDED_FROM:
            return part
        signed = (jnp.where(probe(part) < 0, -part, part) * jnp.sqrt(weights)).ravel()
        return jnp.pad(signed, (0, -part.size % FOLDS)).reshape(FOLDS, -1).sum(axis=0)

    return jax.tree.map(folded, *_coordinates(step, state))


def _weights(step: Step, state: State) -> Tree:
    return jax.tree.map(lambda a, w: w if a.size < FOLDED_FROM else 1, *_coordinates(step, state))


def _coordinates(step: Step, state: State) -> tuple[Tree, Tree]:
    """z and the primal point, and the weights with which the iteration contracts but for sigma."""
    rows = step.scheme.weights
    primal = [*state.x.images[1:], *state.y.images[:1]] or [state.x.images[0]]
    weights = [rows] * len(primal)
    for side, at, metrics in zip(
        step.form.sides, state.variables, step.scheme.metrics, strict=True
    ):
        for A, x, metric in zip(side.operators, at.blocks, metrics, strict=True):
            if isinstance(metric, DiagonalMetric) and not (
                metric.exact or isinstance(A, OwnMetric)
            ):
                primal.append(x)
                weights.append(metric.coupling)
    return (state.z, primal), (1 / rows, weights)
