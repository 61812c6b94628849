"""The finisher of last resort: semismooth Newton steps on the proximal augmented Lagrangian.

One linear solve on a guessed active set fails when the guess is far off, and this method corrects
the set as it goes. It needs only the prox terms' kernels, and any smooth f.
"""

import dataclasses

import jax
import jax.numpy as jnp

from ..base.batching import any_member
from ..base.pytrees import Array, epsilon, inner, largest, norm, pytree, ratio, select
from ..iteration.scaling import Scaling
from ..problem.form import Form
from ..problem.state import State, state_at
from ..prox.term import Zero
from .newton_system import NewtonMatrix, NewtonSystem
from .phase import Scene

FIRST_PENALTY = 30.0  # in units of the iteration's sigma
PENALTY_GROWTH = 5.0
PROXIMAL_SHARE = 1e-2
INNER_ACCURACY = 0.1
# Powers of the machine precision: the least proximal share, and the largest penalty.
LEAST_SHARE = 0.85
LARGEST_PENALTY = -0.5
LINE_SEARCH_STEPS = 40


@pytree
class Polish:
    """The state of the augmented Lagrangian method."""

    x: Array
    centre: Array
    z: Array
    v: Array  # the multiplier of the copy of x that p acts on
    sigma: Array
    growth: Array
    infeasibility: Array  # at the last update of the multipliers
    x_drift: Array  # in that update: with z's, a ray if there is no solution
    z_drift: Array
    steps: Array
    # The best point so far, and its relative residual.
    best: tuple[Array, Array, Array]
    error: Array
    halved_at: Array  # the step at which the error last fell below a new power of two

    @classmethod
    def seeded(cls, state: State, sigma: Array) -> "Polish":
        x, one = state.x.blocks[0], jnp.ones_like(sigma)
        y = state.y.blocks[0] if state.y.blocks else jnp.zeros_like(state.z)
        none, unknown = jnp.zeros((), jnp.int32), jnp.inf * one
        return cls(
            x=x,
            centre=x,
            z=state.z,
            v=state.x.subgradient,
            sigma=sigma,
            growth=FIRST_PENALTY * one,
            infeasibility=unknown,
            x_drift=jnp.zeros_like(x),
            z_drift=jnp.zeros_like(state.z),
            steps=none,
            best=(x, y, state.z),
            error=unknown,
            halved_at=none,
        )

    def best_state(self, form: Form, like: State) -> State:
        x, y, z = self.best
        state = state_at(form, (x,), (y,) if form.y.shapes else (), z)
        return state.with_stiffness(like.x.stiffness, like.y.stiffness)


@dataclasses.dataclass(frozen=True)
class _Lagrangian:
    """The augmented Lagrangian as a function of x alone: the prox terms are minimised out."""

    form: Form
    scaling: Scaling
    at: Polish

    @property
    def row_penalty(self) -> Array:
        return self.at.sigma * self.at.growth * self.scaling.rows

    @property
    def columns(self) -> Array:
        return self.scaling.columns[0][0]

    @property
    def copy_penalty(self) -> Array:
        return self.at.sigma * self.at.growth * self.columns

    @property
    def proximal(self) -> Array:
        share = jnp.maximum(
            PROXIMAL_SHARE / self.at.growth, self.at.growth * epsilon(self.at.x) ** LEAST_SHARE
        )
        return share * self.at.sigma * self.columns

    def slack(self, image: Array) -> tuple[Array, Array]:
        """y and the multiplier z at this A x."""
        form, penalty = self.form, self.row_penalty
        shifted = image - form.c + self.at.z / penalty
        if not form.y.shapes:
            return jnp.zeros_like(image), penalty * shifted
        B = form.y.operators[0].diagonal
        target = -shifted / B
        y = form.y.prox.kernel(target, 1 / (penalty * B**2))
        return y, penalty * B * (y - target)

    def copy(self, x: Array) -> tuple[Array, Array]:
        """The copy of x and its multiplier v."""
        if isinstance(self.form.x.prox, Zero):
            return x, jnp.zeros_like(x)
        target = x + self.at.v / self.copy_penalty
        copy = self.form.x.prox.kernel(target, 1 / self.copy_penalty)
        return copy, self.copy_penalty * (target - copy)

    def row_force(self, image: Array) -> Array:
        """The part of the gradient that still needs a product with A'."""
        return self.slack(image)[1] + self.form.x.gradients((self.at.x,), image)[1]

    def entry_force(self, x: Array) -> Array:
        return self.copy(x)[1] + self.proximal * (x - self.at.centre)

    def smooth_gradient(self, x: Array) -> Array:
        return jax.grad(self.form.x.smooth.value)((x,))[0]


def newton_step(scene: Scene, system: NewtonSystem, at: Polish, needed: Array) -> Polish:
    """Update the multipliers if x is accurate enough for that, then take one Newton step."""
    form, scaling, A = scene.form, scene.scaling, scene.form.x.operators[0]
    image = A.apply(at.x)
    smooth = _Lagrangian(form, scaling, at).smooth_gradient(at.x)
    at = _update_multipliers(_Lagrangian(form, scaling, at), image, smooth, scene.unit)
    lagrangian = _Lagrangian(form, scaling, at)

    row_force, row_slopes = jax.jvp(lagrangian.row_force, (image,), (jnp.ones_like(image),))
    force, slopes = jax.jvp(lagrangian.entry_force, (at.x,), (jnp.ones_like(at.x),))
    gradient = smooth + A.adjoint(row_force) + force
    matrix = NewtonMatrix(form, at.x, jnp.maximum(row_slopes, 0), slopes + jnp.zeros_like(at.x))
    # NaN spares the host a factorisation.
    direction = -system.inverse(matrix)(jnp.where(needed, gradient, jnp.nan))
    direction = jnp.where(jnp.isfinite(direction).all(), direction, 0)
    length = _line_search(lagrangian, image, smooth, direction)
    return dataclasses.replace(at, x=at.x + length * direction, steps=at.steps + 1)


def _update_multipliers(
    lagrangian: _Lagrangian, image: Array, smooth: Array, unit: Array
) -> Polish:
    form, at, rows, columns = (
        lagrangian.form,
        lagrangian.at,
        lagrangian.scaling.rows,
        lagrangian.columns,
    )
    (y, z), (copy, v) = lagrangian.slack(image), lagrangian.copy(at.x)
    pulled = form.x.operators[0].adjoint(lagrangian.row_force(image))
    stationarity = smooth + pulled + v
    proximal_pull = lagrangian.proximal * (at.x - at.centre)
    root = jnp.sqrt(rows)
    infeasibility = norm(
        (root * (z - at.z) / lagrangian.row_penalty, jnp.sqrt(columns) * (at.x - copy))
    )
    primal_size = largest(norm(root * image), norm(root * form.c), norm(at.x, columns))
    dual_size = largest(
        unit,
        *(
            norm(term, 1 / columns)
            for term in (
                smooth,
                pulled,
                v,
            )
        ),
        norm(z / root),
    )
    primal = ratio(infeasibility, primal_size)
    error = jnp.maximum(primal, ratio(norm(stationarity, 1 / columns), dual_size))

    unsolved = norm(stationarity + proximal_pull, 1 / columns)
    movement = largest(primal * dual_size, norm(proximal_pull, 1 / columns))
    noise = 30 * epsilon(image) * (dual_size + at.sigma * at.growth * primal_size)
    accurate = unsolved <= INNER_ACCURACY * movement + noise
    # A larger penalty always serves feasibility. It serves stationarity until rounding takes over.
    rounding = at.growth**2 * epsilon(image) ** LEAST_SHARE > PROXIMAL_SHARE
    rounding |= unsolved > norm(proximal_pull, 1 / columns)
    slow = infeasibility > at.infeasibility / 10
    power = jnp.where(error > 10 * primal, jnp.where(rounding, -0.5, 1), slow)
    growth = jnp.clip(at.growth * PENALTY_GROWTH**power, 1, epsilon(image) ** LARGEST_PENALTY)
    updated = dataclasses.replace(
        at, centre=at.x, z=z, v=v, growth=growth, infeasibility=infeasibility
    )
    updated = dataclasses.replace(updated, x_drift=at.x - at.centre, z_drift=z - at.z)
    best, error = select(error < at.error, ((copy, y, z), error), (at.best, at.error))
    halved_at = jnp.where(
        jnp.floor(jnp.log2(error)) < jnp.floor(jnp.log2(at.error)), at.steps, at.halved_at
    )
    at = select(accurate, updated, at)
    return dataclasses.replace(at, best=best, error=error, halved_at=halved_at)


def _line_search(lagrangian: _Lagrangian, image: Array, smooth: Array, direction: Array) -> Array:
    """The zero of the derivative along the direction, by Newton's method within a bracket."""
    side, x = lagrangian.form.x, lagrangian.at.x
    image_direction = side.operators[0].apply(direction)
    quadratic = side.smooth.traits.quadratic
    bend = inner(direction, side.smooth.majorize((direction,))[0]) if quadratic else 0.0
    start = inner(smooth, direction)

    def slope(length: Array) -> Array:
        moved = x + length * direction
        own = (
            start + length * bend
            if quadratic
            else inner(lagrangian.smooth_gradient(moved), direction)
        )
        through_rows = inner(
            lagrangian.row_force(image + length * image_direction), image_direction
        )
        return own + through_rows + inner(lagrangian.entry_force(moved), direction)

    def narrow(carry: tuple) -> tuple:
        low, high, length, _, count = carry
        value, derivative = jax.jvp(slope, (length,), (jnp.ones_like(length),))
        low, high = jnp.where(value < 0, length, low), jnp.where(value < 0, high, length)
        guess = length - value / derivative
        settled = abs(guess - length) <= 1e-6 * length
        middle = jnp.where(low > 0, jnp.sqrt(low * high), high / 10)
        following = jnp.where((low < guess) & (guess < high), guess, middle)
        settled |= high - low <= 1e-6 * high
        return low, high, jnp.where(settled, length, following), settled, count + 1

    one = jnp.ones((), x.dtype)
    low, _, length, settled, _ = jax.lax.while_loop(
        lambda carry: any_member(~carry[3]) & (carry[4] < LINE_SEARCH_STEPS),
        narrow,
        (0 * one, 4 * one, one, jnp.asarray(False), 0),
    )
    return jnp.where(settled, length, low)
