"""Mehrotra's predictor and corrector, for a smooth f beside boxes and kinks.

It takes a few dozen factorisations however degenerate the problem is, where semismooth steps find
the active set a few rows at a time. The matrix is regularised as in the proximal method of
multipliers, which leaves the solution alone.
"""

import dataclasses

import jax
import jax.numpy as jnp
import optax

from ..base.pytrees import Array, epsilon, largest, pytree, ratio, select, static
from ..base.reductions import squares, sums
from ..linsys.rows import RowSolver
from ..linsys.system import System
from ..prox.term import Zero
from .barriers import Barrier, Pairs, barrier_of
from .finisher import Context, Finisher, Proposal, Report, wait_before
from .linear import HessianAt, NewtonSolver, with_image_curvature
from .standard import Standard


@dataclasses.dataclass(frozen=True)
class InteriorSettings:
    """The constants of the interior-point steps."""

    expected_steps: int = 25
    patience: int = 50  # On an infeasible problem the steps may jam before the multipliers grow.
    diverging_from: float = 1.2  # the factor on the squared size of a point or a multiplier
    # Equations that contradict each other raise the regularisation, which then hides that growth.
    suspect_floor: float = 1e3
    # Below this many multiplications in a dense step, compiling takes longer than all it saves.
    smallest_dense_step: float = 4e6
    to_the_boundary: float = 0.995
    overshoot: float = 2.0  # of f's curvature along a step, over that of the whole matrix
    least_share: float = 1e-4  # of a step. If f allows no more, its Hessian jumps, as Huber's does.
    # It starts this many typical slacks and multipliers inside. From closer in, its steps stay
    # short wherever the multipliers have yet to grow by orders, as along a chain of differences.
    primal_room: float = 10.0
    dual_room: float = 1e4
    dual_room_of_an_lp: float = 100.0  # With no curvature, more would cost the factors digits.
    # Far out, another f may be steep or undefined.
    rooms_beside_any_f: tuple[float, float] = 1.0, 100.0
    first_regularisation: float = 1e-10  # It follows the products down.
    # Powers of the machine precision: its floors, and the residual that a solve may leave. A
    # sparse factor is that of the saddle-point matrix, which bears far larger weights.
    least_sparse_delta: float = 1.1
    least_dense_delta: float = 0.7
    least_ridge: float = 0.7
    accuracy: float = 0.38


SETTINGS = InteriorSettings()


@pytree
class _Path:
    u: Array
    pairs: Pairs
    sigma: Array  # the size of the multipliers over that of the slacks
    first_mean: Array  # of the products
    least_mean: Array  # of the products, when it last halved
    floor_factor: Array  # a factor on the least regularisation, raised when a factorisation is poor


@pytree
class Interior(Finisher):
    """The interior-point route, which gets one attempt."""

    solver: NewtonSolver
    step_cost: int = static()
    wait = property(lambda self: wait_before(self.cost))  # type: ignore[assignment]

    @property
    def cost(self) -> int:  # type: ignore[override]
        return self.solver.attempt_cost(SETTINGS.expected_steps, self.step_cost)

    @staticmethod
    def applies(problem: Standard, solver: NewtonSolver, batched: bool) -> bool:
        """Members of a dense batch are near their solutions by then, and polishing is cheaper."""
        form, (size,) = problem.form, problem.form.x.shapes[0]
        if not (form.c.size and problem.h.breakpoints(form.c)):
            return False
        if not form.x.smooth.traits.quadratic:  # With few rows, most variables end at a kink.
            return isinstance(solver.linear, RowSolver)
        if solver.dense:
            return not batched and form.c.size * size**2 >= SETTINGS.smallest_dense_step
        return solver.direct and not form.x.bounds_curvature

    def start(self, context: Context, point: tuple[Array, Array, Array]) -> _Path:
        problem, barrier = context.problem, _barrier(context)
        u, y, z = point
        image, rows = problem.K.apply(u), context.units.rows
        primal, wanted, dual = sums(
            squares(image, rows),
            squares(problem.form.c - problem.B * y, rows),
            squares(z, 1 / rows),
        )
        primal = jnp.sqrt(jnp.maximum(primal, wanted) / z.size)
        dual = jnp.sqrt(jnp.maximum(dual, context.unit**2) / z.size)
        primal = jnp.where(primal > 0, primal, dual / context.sigma)
        dual = jnp.where(dual > 0, dual, primal * context.sigma)
        room = jnp.where(context.units.balance > 0, SETTINGS.dual_room, SETTINGS.dual_room_of_an_lp)
        rooms = SETTINGS.primal_room, room
        if not problem.form.x.smooth.traits.quadratic:
            rooms = SETTINGS.rooms_beside_any_f  # type: ignore[assignment]
        pairs = barrier.start(image, z, rooms[0] * primal, rooms[1] * dual)
        mean = _mean_product(barrier, pairs)
        return _Path(u, pairs, dual / primal, mean, mean, jnp.ones_like(dual))

    def step(self, context: Context, iterate: _Path) -> Proposal:
        problem, units = context.problem, context.units
        barrier, pairs = _barrier(context), iterate.pairs
        K, precision = problem.K, epsilon(iterate.u)
        image = K.apply(iterate.u)
        mean = _mean_product(barrier, pairs)
        z = barrier.multiplier(pairs)
        share = SETTINGS.first_regularisation * jnp.minimum(
            ratio(mean, iterate.first_mean, 1e-3), 1
        )
        power = SETTINGS.least_dense_delta if self.solver.dense else SETTINGS.least_sparse_delta
        delta = jnp.maximum(share, precision**power * iterate.floor_factor) / iterate.sigma
        least_ridge = precision**SETTINGS.least_ridge * iterate.floor_factor**0.25
        ridge = jnp.maximum(share, least_ridge) * iterate.sigma
        hessian = HessianAt(problem, units, iterate.u, context.hessian)
        system = System.with_diagonal(hessian, barrier.weights(pairs, delta), ridge * units.columns)
        system = with_image_curvature(problem, system, image)
        factor, weights = self.solver.factorise(system), system.weights.diagonal
        gradient = hessian.gradient + K.adjoint(
            z + problem.form.x.gradients((iterate.u,), image)[1]
        )
        gradient = jnp.where(context.active, gradient, jnp.nan)  # which spares the host its work

        def direction(wanted: Array) -> tuple[Array, Pairs, Array]:
            """The step towards these products, and whether the factor was accurate enough."""
            offset = barrier.multiplier(barrier.step(pairs, image, 0 * image, wanted, delta))
            du, change = factor.solve_saddle(system, -gradient, -offset)
            unbalanced = hessian.apply(du) + system.ridge * du + gradient
            unbalanced += K.adjoint(weights * change + offset)
            dual_miss, dual_size, primal_miss, primal_size = sums(
                squares(unbalanced, 1 / units.columns),
                (squares(gradient, 1 / units.columns), squares(z, 1 / units.rows)),
                squares(jnp.where(weights > 0, change - K.apply(du), 0), units.rows),
                (squares(change, units.rows), squares(image, units.rows)),
            )
            allowed = precision ** (2 * SETTINGS.accuracy)
            sound = (dual_miss <= allowed * dual_size) & (primal_miss <= allowed * primal_size)
            return du, barrier.step(pairs, image, change, wanted, delta), sound

        products = pairs.slacks * pairs.multipliers
        predicted = direction(-products)[1]
        reached = optax.tree.add_scale(pairs, jnp.minimum(_longest(pairs, predicted), 1), predicted)
        goal = mean * ratio(_mean_product(barrier, reached), mean) ** 3
        du, change, sound = direction(goal - products - predicted.slacks * predicted.multipliers)
        length = jnp.minimum(SETTINGS.to_the_boundary * _longest(pairs, change), 1)
        jammed = jnp.asarray(False)
        if not problem.form.x.smooth.traits.quadratic:
            whole = jnp.where(sound, length, 0)
            length = _within_the_model(system, hessian, du, whole)
            jammed = length < SETTINGS.least_share * whole
        u, pairs = select(
            sound,
            optax.tree.add_scale((iterate.u, pairs), length, (du, change)),
            (iterate.u, pairs),
        )
        floor_factor = jnp.where(
            sound, jnp.maximum(iterate.floor_factor / 2, 1), 100 * iterate.floor_factor
        )

        # The nearest point that has exact subgradients.
        sigma = context.sigma
        if not (self.solver.dense or isinstance(problem.original.x.prox, Zero)):
            sigma = iterate.sigma  # That of linearised steps is for other units.
        penalty, multiplier = sigma * units.rows, barrier.multiplier(pairs)
        v = K.apply(u) - problem.form.c + multiplier / penalty
        sizes = sums(
            squares(u, units.columns),
            squares(iterate.u, units.columns),
            squares(multiplier, 1 / units.rows),
            squares(z, 1 / units.rows),
        )
        halved = (mean < iterate.least_mean / 2) & (mean > precision**2 * iterate.first_mean)
        least_mean = jnp.where(halved, mean, iterate.least_mean)
        growth = SETTINGS.diverging_from
        grows = (sizes[0] > growth * sizes[1]) | (sizes[2] > growth * sizes[3])
        report = Report.zeros(u.dtype).replace(
            patience=SETTINGS.patience,
            progressed=halved,
            failed=jammed | ~jnp.isfinite(jnp.sum(u)),
            diverging=grows | (sound & (floor_factor > SETTINGS.suspect_floor)),
        )
        path = _Path(u, pairs, iterate.sigma, iterate.first_mean, least_mean, floor_factor)
        state = problem.state(u, *problem.split(v, penalty))
        return Proposal(path, state, report, drift=(u - iterate.u, multiplier - z))


def _within_the_model(system: System, hessian: HessianAt, du: Array, length: Array) -> Array:
    """The length, halved until f is defined there, and curves about as Newton's matrix says."""
    f, (allowed,) = hessian.block.smooth.value, sums(du * system.apply(du))

    def overshoots(length: Array) -> Array:
        value, gradient = jax.value_and_grad(f)(hessian.point + length * du)
        rise, size = sums((gradient - hessian.gradient) * du, abs(gradient * du))
        bound = SETTINGS.overshoot * length * allowed + 100 * epsilon(du) * size
        return (length > epsilon(du)) & ~((rise <= bound) & jnp.isfinite(value + size))

    return jax.lax.while_loop(overshoots, lambda length: length / 2, length)


def _barrier(context: Context) -> Barrier:
    problem = context.problem
    return barrier_of(problem.h, problem.form.c, -problem.B, context.units.rows)


def _mean_product(barrier: Barrier, pairs: Pairs) -> Array:
    return ratio(*sums(pairs.slacks * pairs.multipliers, barrier.present.astype(pairs.free.dtype)))


def _longest(pairs: Pairs, step: Pairs) -> Array:
    """The length of the step at which something positive first reaches zero."""
    shares = -ratio(step.slacks, pairs.slacks), -ratio(step.multipliers, pairs.multipliers)
    return 1 / jnp.max(largest(*shares), initial=1e-3)
