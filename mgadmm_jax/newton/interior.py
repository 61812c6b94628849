"""Mehrotra's predictor and corrector, for a quadratic f beside boxes and kinks.

It takes a few dozen factorisations however degenerate the problem is, where semismooth steps find
the active set a few rows at a time. The matrix is regularised as in the proximal method of
multipliers, which leaves the solution alone.
"""

import dataclasses

import jax.numpy as jnp
import optax

from ..base.pytrees import Array, epsilon, largest, pytree, ratio, select, static
from ..base.reductions import squares, sums
from ..linsys.system import System
from .barriers import Barrier, Pairs, barrier_of
from .finisher import Finisher, Proposal, Setting, wait_before
from .linear import HessianAt, NewtonSolver, with_image_curvature
from .standard import Standard

EXPECTED_STEPS = 25
PATIENCE = 50  # On an infeasible problem the steps may jam for long, before the multipliers grow.
# A point or a multiplier whose squared size grows by this factor in a step may be on a ray.
GROWING = 1.2
# Below this many multiplications in a dense step, compiling it takes longer than all that it saves.
SMALLEST_DENSE_STEP = 4e6
TO_THE_BOUNDARY = 0.995
# It starts this many typical slacks and multipliers inside. From closer in, its steps stay short
# wherever the multipliers have yet to grow by orders, as along a chain of differences.
PRIMAL_ROOM = 10.0
DUAL_ROOM = 1e4
DUAL_ROOM_OF_AN_LP = 100.0  # With no curvature to hold x, more would cost the factors their digits.
# The regularisation starts here, and follows the products down.
FIRST_DELTA = 1e-10
# Powers of the machine precision: its floors, and the residual that a solve may leave. A sparse
# factor is that of the saddle-point matrix, which bears far larger weights.
LEAST_DELTA = {"sparse": 1.1, "dense": 0.7}
LEAST_RIDGE = 0.7
ACCURACY = 0.38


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
    """It gets one attempt."""

    solver: NewtonSolver
    step_cost: int = static()
    cost = property(lambda self: EXPECTED_STEPS * self.step_cost)  # type: ignore[assignment]
    wait = property(lambda self: wait_before(self.cost))  # type: ignore[assignment]

    @staticmethod
    def applies(problem: Standard, solver: NewtonSolver, batched: bool) -> bool:
        """Members of a dense batch are near their solutions by then, and polishing is cheaper."""
        form, (size,) = problem.form, problem.form.x.shapes[0]
        if not (form.c.size and form.x.smooth.traits.quadratic and problem.h.breakpoints(form.c)):
            return False
        if solver.kind == "dense":
            return not batched and form.c.size * size**2 >= SMALLEST_DENSE_STEP
        return solver.kind == "sparse" and not form.x.bounds_curvature

    def start(self, setting: Setting, point: tuple[Array, Array, Array]) -> _Path:
        problem, barrier = setting.problem, _barrier(setting)
        u, _, z = point
        image = problem.K.apply(u)
        primal, dual = sums(squares(image, barrier.metric), squares(z, 1 / barrier.metric))
        primal, dual = (
            jnp.sqrt(primal / z.size),
            jnp.sqrt(jnp.maximum(dual, setting.unit**2) / z.size),
        )
        primal, dual = (
            jnp.where(primal > 0, primal, dual / setting.sigma),
            jnp.where(dual > 0, dual, primal * setting.sigma),
        )
        room = jnp.where(setting.units.balance > 0, DUAL_ROOM, DUAL_ROOM_OF_AN_LP)
        pairs = barrier.start(image, z, PRIMAL_ROOM * primal, room * dual)
        mean = _mean_product(barrier, pairs)
        return _Path(u, pairs, dual / primal, mean, mean, jnp.ones_like(dual))

    def step(self, setting: Setting, iterate: _Path) -> Proposal:
        problem, units = setting.problem, setting.units
        barrier, pairs = _barrier(setting), iterate.pairs
        K, precision = problem.K, epsilon(iterate.u)
        image, mean, z = (
            K.apply(iterate.u),
            _mean_product(barrier, pairs),
            barrier.multiplier(pairs),
        )
        share = FIRST_DELTA * jnp.minimum(ratio(mean, iterate.first_mean, 1e-3), 1)
        delta = (
            jnp.maximum(share, precision ** LEAST_DELTA[self.solver.kind] * iterate.floor_factor)
            / iterate.sigma
        )
        ridge = (
            jnp.maximum(share, precision**LEAST_RIDGE * iterate.floor_factor**0.25) * iterate.sigma
        )
        hessian = HessianAt(problem, units, iterate.u, setting.hessian)
        system = System.with_diagonal(hessian, barrier.weights(pairs, delta), ridge * units.columns)
        system = with_image_curvature(problem, system, image)
        factor, weights = self.solver.factorise(system), system.weights.diagonal
        gradient = hessian.gradient + K.adjoint(
            z + problem.form.x.gradients((iterate.u,), image)[1]
        )
        gradient = jnp.where(setting.wanted, gradient, jnp.nan)  # which spares the host its work

        def direction(wanted: Array) -> tuple[Array, Pairs, Array]:
            """Also says whether the factor was accurate enough."""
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
            allowed = precision ** (2 * ACCURACY)
            sound = (dual_miss <= allowed * dual_size) & (primal_miss <= allowed * primal_size)
            return du, barrier.step(pairs, image, change, wanted, delta), sound

        products = pairs.slacks * pairs.multipliers
        predicted = direction(-products)[1]
        reached = optax.tree.add_scale(pairs, jnp.minimum(_longest(pairs, predicted), 1), predicted)
        goal = mean * ratio(_mean_product(barrier, reached), mean) ** 3
        du, change, sound = direction(goal - products - predicted.slacks * predicted.multipliers)
        length = jnp.minimum(TO_THE_BOUNDARY * _longest(pairs, change), 1)
        u, pairs = select(
            sound,
            optax.tree.add_scale((iterate.u, pairs), length, (du, change)),
            (iterate.u, pairs),
        )
        floor_factor = jnp.where(
            sound, jnp.maximum(iterate.floor_factor / 2, 1), 100 * iterate.floor_factor
        )

        # The nearest point that has exact subgradients.
        penalty, multiplier = setting.sigma * units.rows, barrier.multiplier(pairs)
        v = K.apply(u) - problem.form.c + multiplier / penalty
        sizes = sums(
            squares(u, units.columns),
            squares(iterate.u, units.columns),
            squares(multiplier, 1 / units.rows),
            squares(z, 1 / units.rows),
        )
        halved = (mean < iterate.least_mean / 2) & (mean > precision**2 * iterate.first_mean)
        least_mean = jnp.where(halved, mean, iterate.least_mean)
        return Proposal(
            dataclasses.replace(
                iterate, u=u, pairs=pairs, least_mean=least_mean, floor_factor=floor_factor
            ),
            problem.state(u, *problem.split(v, penalty)),
            PATIENCE,
            progressed=halved,
            failed=~jnp.isfinite(jnp.sum(u)),
            drift=(u - iterate.u, multiplier - z),
            diverging=(sizes[0] > GROWING * sizes[1]) | (sizes[2] > GROWING * sizes[3]),
        )


def _barrier(setting: Setting) -> Barrier:
    problem = setting.problem
    barrier = barrier_of(problem.h, problem.form.c, setting.units.rows, problem.form.c, -problem.B)
    assert barrier is not None
    return barrier


def _mean_product(barrier: Barrier, pairs: Pairs) -> Array:
    return ratio(*sums(pairs.slacks * pairs.multipliers, barrier.present.astype(pairs.free.dtype)))


def _longest(pairs: Pairs, step: Pairs) -> Array:
    """The length of the step at which something positive first reaches zero."""
    shares = -ratio(step.slacks, pairs.slacks), -ratio(step.multipliers, pairs.multipliers)
    return 1 / jnp.max(largest(*shares), initial=1e-3)
