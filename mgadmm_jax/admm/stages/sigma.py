"""The rule for sigma.

The iteration contracts in a norm that weighs the distance of z by 1 / sigma and the primal distance
by sigma. The movements since the last review estimate those distances, so sigma heads for their
ratio. Balancing the residuals can drive sigma away for good, so as a rule they have no say.
"""

import dataclasses

import jax
import jax.numpy as jnp
import optax

from ...base.pytrees import Array, Tree, pytree, select
from ...base.reductions import squares, sums
from ...linsys.sparse import SparseFactor
from ...operators.dual import OwnMetric
from ...operators.spectrum import probe
from ...problem.state import State
from ..metrics import DiagonalMetric, factor_of
from ..polynomial import LOWEST, PolynomialMetric
from ..updates import Scheme
from .stage import Check, Review, Stage, Step

# Changes thin out and then stop, so the convergence theorem applies in the end.
MOST_CHANGES = 80
LARGEST_FACTOR = 100.0
SMALLEST_FACTOR = 1.5
DAMPING = 0.5
RETREAT = 0.1
RANGE = 1e10
# Without progress sigma strays only this far, and further as time passes. On a problem without a
# solution it would run off at once, to where rounding hides the certificate.
FIRST_RADIUS = 300.0
RADIUS_ITERATIONS = 100
FOLDED_FROM = 1_000_000
FOLDS = 32


@pytree
class _Penalty:
    sigma: Array
    proven: Array  # sigma when the error last halved
    changes: Array
    anchor: Tree  # the position at the last update


@pytree
class Sigma(Stage):
    """Moves sigma when an update is due."""

    first: Array  # that of a cold start, which bounds the range of all later ones

    def init(self, step: Step, state: State) -> _Penalty:
        sigma = _rounded(step.scheme, self._in_range(step.sigma))
        return _Penalty(sigma, sigma, jnp.zeros((), jnp.int32), _position(step, state))

    def wrap(self, step: Step, memory: _Penalty) -> Step:
        return dataclasses.replace(step, sigma=memory.sigma)

    def review(self, check: Check, review: Review, memory: _Penalty) -> tuple[Review, _Penalty]:
        position = _position(check.step, review.state)
        dual, primal = sums(
            *squares(optax.tree.sub(position, memory.anchor), _weights(check.step, review.state))
        )
        factor = (jnp.sqrt(dual / primal) / memory.sigma) ** DAMPING
        factor = jnp.clip(
            jnp.where(jnp.isnan(factor), 1, factor), 1 / LARGEST_FACTOR, LARGEST_FACTOR
        )
        # Once the constraint holds to rounding, z moves by rounding, and ever more with sigma.
        factor = jnp.where(check.feasible, jnp.minimum(factor, RETREAT), factor)
        if check.step.form.x.grid is not None:
            # There z is far from unique, and its drift would raise sigma until x hardly moves.
            factor = jnp.fmin(factor, jnp.maximum(check.lag**-DAMPING, RETREAT))
        proven = jnp.where(check.stalled == 0, memory.sigma, memory.proven)
        radius = FIRST_RADIUS * (1 + check.stalled.astype(factor.dtype) / RADIUS_ITERATIONS) ** 3
        sigma = jnp.clip(self._in_range(memory.sigma * factor), proven / radius, proven * radius)
        sigma = _rounded(check.step.scheme, sigma)
        due = check.update_is_due
        far = (sigma > SMALLEST_FACTOR * memory.sigma) | (SMALLEST_FACTOR * sigma < memory.sigma)
        changed = due & far & (memory.changes < MOST_CHANGES)
        memory = _Penalty(
            sigma=jnp.where(changed, sigma, memory.sigma),
            proven=proven,
            changes=memory.changes + changed.astype(jnp.int32),
            anchor=select(due, position, memory.anchor),
        )
        return dataclasses.replace(
            review, sigma=memory.sigma, restart=review.restart | changed
        ), memory

    def _in_range(self, sigma: Array) -> Array:
        return jnp.clip(sigma, self.first / RANGE, self.first * RANGE)


def _rounded(scheme: Scheme, sigma: Array) -> Array:
    """A power of two, if each new sigma costs a factorisation: a batch then shares a few."""
    if any(isinstance(factor_of(metric), SparseFactor) for metric in scheme.x_metrics):
        return jnp.exp2(jnp.round(jnp.log2(sigma)))
    return sigma


def _position(step: Step, state: State) -> Tree:
    """A long array is folded with random signs, which keeps distances and saves its copy."""

    def folded(part: Array, weights: Array) -> Array:
        if part.size < FOLDED_FROM:
            return part
        signed = (part * jnp.sqrt(weights) * jnp.sign(probe(part))).ravel()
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
            if isinstance(metric, PolynomialMetric):
                primal.append(x)
                weights.append(LOWEST * metric.bound.coupling)
    return (state.z, primal), (1 / rows, weights)
