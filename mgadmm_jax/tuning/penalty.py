"""The rule for sigma.

The iteration contracts in a norm that weighs the distance of z by 1 / sigma and the primal distance
by sigma. The movements since the last review estimate those distances, so sigma heads for their
ratio. Balancing the residuals can drive sigma away for good, so they have no say.
"""

import jax.numpy as jnp
import optax

from ..base.pytrees import Array, Blocks, Data, epsilon, inner, norm, pytree, ratio, select
from ..iteration.metrics import DiagonalMetric, FactorisedMetric, Metric
from ..iteration.sparse_direct import SparseMetric
from ..iteration.updates import Scheme
from ..operators.structured import OwnMetric
from ..problem.form import Form, State
from .scaling import Scaling, geometric_mean

# Reviews thin out geometrically and then stop, so the convergence theorem applies in the end.
REVIEWS_PER_EFOLD = 5
SHORTEST_INTERVAL = 4
MOST_CHANGES = 80
LARGEST_FACTOR = 100.0
SMALLEST_FACTOR = 1.5
DAMPING = 0.5
RANGE = 1e10
# Without progress sigma strays only this far, and further as time passes. On a problem without a
# solution it would run off at once, to where rounding hides the certificate.
FIRST_LEASH = 300.0
LEASH_ITERATIONS = 100
FAR = 2.0**64
NEGLIGIBLE = 1e-9


@pytree
class Penalty:
    """sigma, and what its last review saw."""

    sigma: Array
    first: Array
    proven: Array  # sigma when the error last halved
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
    guess = ratio(dual_size, _primal_size(form, jnp.sqrt(scaling.rows)))
    if not any(block.is_curved for side in form.sides for block in form.blocks(side)):
        return jnp.where(guess > 0, guess, 1)
    return jnp.where(guess > 0, jnp.sqrt(guess * scaling.balance), scaling.balance)


def _primal_size(form: Form, scales: Data) -> Array:
    """How far the constraint is from holding at zero, or else the typical size of its bounds."""
    if not (form.y.is_slack and form.y.prox.polyhedral):
        return norm(scales * form.c)

    def offset(target: float) -> tuple[Array, Array]:
        y = form.y.prox.kernel(jnp.full_like(form.c, target), jnp.zeros((), form.c.dtype))
        return abs(scales * (form.c - form.y.operators[0].apply(y))), y != target

    nearest = norm(offset(0.0)[0])
    bounds = jnp.stack([jnp.multiply(*offset(end)) for end in (-FAR, FAR)])
    bounds = jnp.where(bounds > NEGLIGIBLE * jnp.max(bounds), bounds, 0)
    typical = geometric_mean(bounds) * jnp.any(bounds > 0)
    return jnp.where(nearest > NEGLIGIBLE * typical, nearest, typical)


def refined_sigma(metrics: tuple[Metric, ...], balance: Array) -> Array:
    """A factor on the first sigma, from the spectrum that a factorisation has revealed."""
    if len(metrics) != 1 or not isinstance(metrics[0], FactorisedMetric):
        return jnp.ones_like(balance)
    ratios = ratio(metrics[0].curvature, balance * metrics[0].coupling)
    telling = abs(jnp.log(ratios)) < -0.4 * jnp.log(epsilon(balance))
    return geometric_mean(jnp.where(telling, ratios, 0))


def start_penalty(
    form: Form, scheme: Scheme, state: State, sigma: Array, first: Array, adapt: bool
) -> Penalty:
    """`first` is the sigma of a cold start, which bounds the range of all later ones."""
    if not adapt:
        return Penalty(sigma, first, sigma, jnp.zeros((), jnp.int32), ())
    sigma = _on_grid(scheme, jnp.clip(sigma, first / RANGE, first * RANGE))
    return Penalty(sigma, first, sigma, jnp.zeros((), jnp.int32), _position(form, scheme, state))


def next_review(count: Array) -> Array:
    """The iteration from which the next review is due."""
    return count + jnp.maximum(count // REVIEWS_PER_EFOLD, SHORTEST_INTERVAL)


def review(
    form: Form, scheme: Scheme, penalty: Penalty, state: State, stalled: Array
) -> tuple[Penalty, Array]:
    """The next sigma, and whether it changed. The error has not halved for `stalled` iterations."""
    position = _position(form, scheme, state)
    dual_move, primal_move = map(norm, optax.tree.sub(position, penalty.anchor))
    wanted = dual_move / primal_move / penalty.sigma
    factor = jnp.where(jnp.isnan(wanted), 1, wanted**DAMPING)
    factor = jnp.clip(factor, 1 / LARGEST_FACTOR, LARGEST_FACTOR)
    sigma = jnp.clip(penalty.sigma * factor, penalty.first / RANGE, penalty.first * RANGE)
    leash = FIRST_LEASH * (1 + stalled.astype(sigma.dtype) / LEASH_ITERATIONS) ** 3
    sigma = _on_grid(scheme, jnp.clip(sigma, penalty.proven / leash, penalty.proven * leash))
    changed = abs(jnp.log(sigma / penalty.sigma)) > jnp.log(SMALLEST_FACTOR)
    changed &= penalty.changes < MOST_CHANGES
    sigma = select(changed, sigma, penalty.sigma)
    return Penalty(
        sigma, penalty.first, penalty.proven, penalty.changes + changed, position
    ), changed


def _on_grid(scheme: Scheme, sigma: Array) -> Array:
    """A power of two, if each new sigma costs a factorisation: a batch then shares a few."""
    if any(isinstance(metric, SparseMetric) for metric in scheme.x_metrics):
        return jnp.exp2(jnp.round(jnp.log2(sigma)))
    return sigma


def _position(form: Form, scheme: Scheme, state: State) -> tuple:
    """z and the primal point, in coordinates where the contraction is Euclidean but for sigma."""
    root = jnp.sqrt(scheme.weights)
    images = [*state.x.images[1:], *state.y.images[:1]] or [state.x.images[0]]
    primal = [root * image for image in images]
    for side, at, metrics in zip(form.sides, state.variables, scheme.metrics, strict=True):
        for A, x, metric in zip(side.operators, at.blocks, metrics, strict=True):
            linearized = isinstance(metric, DiagonalMetric) and not metric.exact
            if linearized and not isinstance(A, OwnMetric):
                primal.append(jnp.sqrt(metric.coupling) * x)  # type: ignore[attr-defined]
    return state.z / root, primal
