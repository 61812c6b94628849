"""The rule for sigma.

The iteration contracts in a norm that weighs the distance of z by 1 / sigma and the primal distance
by sigma. The movements since the last review estimate those distances, so sigma heads for their
ratio. Balancing the residuals alone can drive sigma away for good, so they only hold a veto, when
they are far apart.
"""

import jax.numpy as jnp
import optax

from ..base.pytrees import Array, Blocks, Data, inner, norm, pytree, ratio, select
from ..iteration.metrics import DiagonalMetric
from ..iteration.sparse_direct import SparseMetric
from ..iteration.updates import Scheme
from ..problem.form import Form, State
from .scaling import Scaling

# Reviews thin out geometrically and then stop, so the convergence theorem applies in the end.
REVIEWS_PER_EFOLD = 5
SHORTEST_INTERVAL = 5
MOST_CHANGES = 80
LARGEST_FACTOR = 10.0
SMALLEST_FACTOR = 1.5
DAMPING = 0.5
VETO_IMBALANCE = 100.0
FORCING_IMBALANCE = 1e4
RANGE = 1e10


@pytree
class Penalty:
    """sigma, and what its last review saw."""

    sigma: Array
    first: Array
    changes: Array
    anchor: tuple


def dual_unit(form: Form, scaling: Scaling, origin: tuple[Blocks, Blocks]) -> Array:
    """The size of the smooth terms' gradient at the cold start, in the scaled problem."""
    squares = jnp.zeros((), form.c.dtype)
    for side, blocks, metric in zip(form.sides, origin, scaling.columns, strict=True):
        if blocks:
            gradients = side.gradients(blocks, jnp.zeros_like(form.c))[0]
            squares += inner(gradients, gradients, tuple(1 / entries for entries in metric))
    return jnp.where(jnp.isfinite(squares), jnp.sqrt(squares), 0)


def first_sigma(form: Form, scaling: Scaling, dual_size: Array) -> Array:
    """The size of the cost over that of the constraint, so that no choice of units matters."""
    if form.sigma is not None:
        return jnp.asarray(form.sigma, form.c.dtype)
    offset = form.c
    if form.y.is_slack and form.y.prox.polyhedral:
        nearest = form.y.prox.kernel(jnp.zeros_like(form.c), jnp.ones((), form.c.dtype))
        offset = offset - form.y.operators[0].apply(nearest)
    guess = ratio(dual_size, norm(jnp.sqrt(scaling.rows) * offset))
    if form.x.traits.flat and form.y.traits.flat:
        return jnp.where(guess > 0, guess, 1)
    return jnp.where(guess > 0, jnp.sqrt(guess * scaling.balance), scaling.balance)


def start_penalty(scheme: Scheme, state: State, sigma: Array, first: Array, adapt: bool) -> Penalty:
    """`first` is the sigma of a cold start, which bounds the range of all later ones."""
    if not adapt:
        return Penalty(sigma, first, jnp.zeros((), jnp.int32), ())
    sigma = _on_grid(scheme, jnp.clip(sigma, first / RANGE, first * RANGE))
    return Penalty(sigma, first, jnp.zeros((), jnp.int32), _position(scheme, state))


def next_review(count: Array) -> Array:
    """The iteration from which the next review is due."""
    return count + jnp.maximum(count // REVIEWS_PER_EFOLD, SHORTEST_INTERVAL)


def review(
    scheme: Scheme, penalty: Penalty, state: State, primal: Array, dual: Array
) -> tuple[Penalty, Array]:
    """The next sigma, given the relative residuals, and whether it changed."""
    position = _position(scheme, state)
    z, images, blocks = optax.tree.sub(position, penalty.anchor)
    dual_move = inner(z, z / scheme.weights)
    primal_move = sum(inner(image, image * scheme.weights) for image in images) + sum(
        inner(block, block * metric.coupling)
        for block, metric in zip(blocks, _linearized(scheme), strict=True)
    )
    wanted = jnp.sqrt(dual_move / primal_move) / penalty.sigma
    factor = jnp.where(jnp.isnan(wanted), 1, wanted**DAMPING)
    imbalance = jnp.where(primal == dual, 1, primal / dual)
    forced = jnp.sqrt(imbalance / jnp.clip(imbalance, 1 / FORCING_IMBALANCE, FORCING_IMBALANCE))
    floor = jnp.where(imbalance > VETO_IMBALANCE, forced, 0)
    ceiling = jnp.where(imbalance < 1 / VETO_IMBALANCE, forced, jnp.inf)
    factor = jnp.clip(jnp.clip(factor, floor, ceiling), 1 / LARGEST_FACTOR, LARGEST_FACTOR)
    sigma = jnp.clip(penalty.sigma * factor, penalty.first / RANGE, penalty.first * RANGE)
    sigma = _on_grid(scheme, sigma)
    changed = abs(jnp.log(sigma / penalty.sigma)) > jnp.log(SMALLEST_FACTOR)
    changed &= penalty.changes < MOST_CHANGES
    sigma = select(changed, sigma, penalty.sigma)
    return Penalty(sigma, penalty.first, penalty.changes + changed, position), changed


def _on_grid(scheme: Scheme, sigma: Array) -> Array:
    """A power of two, if each new sigma costs a factorisation: a batch then shares a few."""
    if any(isinstance(metric, SparseMetric) for metric in scheme.x_metrics):
        return jnp.exp2(jnp.round(jnp.log2(sigma)))
    return sigma


def _is_linearized(metric: Data) -> bool:
    return isinstance(metric, DiagonalMetric) and not metric.exact


def _linearized(scheme: Scheme) -> list[DiagonalMetric]:
    return [metric for metric in (*scheme.x_metrics, *scheme.y_metrics) if _is_linearized(metric)]


def _position(scheme: Scheme, state: State) -> tuple:
    """The coordinates in which the contraction is measured."""
    metrics = *scheme.x_metrics, *scheme.y_metrics
    blocks = zip((*state.x.blocks, *state.y.blocks), metrics, strict=True)
    images = [*state.x.images[1:], *state.y.images[:1]] or [state.x.images[0]]
    return state.z, tuple(images), tuple(x for x, metric in blocks if _is_linearized(metric))
