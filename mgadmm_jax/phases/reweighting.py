"""Finishing by (17) with an exact x-step, and a penalty for each row that follows the active set.

A row that is held gets a larger penalty and a free one a smaller, so the steps come ever closer to
Newton's. p acts on a copy of x, whose entries are treated like rows. The factor is in float32, and
is applied to an exact residual, so it costs no accuracy.
"""

import dataclasses
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from ..base.pytrees import (
    Array,
    Data,
    max_norm,
    plus_diagonal,
    pytree,
    ratio,
    select,
    static,
)
from ..operators.matrices import Dense
from ..problem.form import Form
from .phase import Finding, Scene, Standing, SteppedPhase
from .pieces import Conditions, Pieces, Split, Triple

# Below this order, Newton's method in full precision is as cheap.
SMALLEST_ORDER = 256
RHO = 1.7
# An exact x-step wants a larger sigma than a linearised one.
FIRST_ROW_GAIN = 12.0
FIRST_COPY_GAIN = 5.0
FACTOR = 3.0
HIGHEST_LEVEL = 6
MOST_FACTORISATIONS = 8
STEPS_PER_RUN = 10
FIRST_RUNS = 2
# The share of its diagonal that is added to the matrix, to outweigh float32's rounding.
RIDGE = 2e-6
SURELY_SOLVED = 0.5


@pytree
class _Progress:
    point: Triple
    row_levels: Array  # a penalty is the first one times FACTOR to this power
    copy_levels: Array
    error: Array
    rounds: Array
    iterations: Array
    reported: Array


@pytree
class Reweighting(SteppedPhase):
    """It runs once. Each of its steps is a factorisation, and some runs of (17) with it."""

    cost: int = static()  # of all that, in iterations

    @classmethod
    def of(cls, form: Form) -> "Reweighting | None":
        """For a form with a dense `NewtonSystem`. None if this would not pay."""
        A, shape = form.x.operators[0], form.x.shapes[0]
        if not (isinstance(A, Dense) and len(shape) == 1 and form.x.smooth.traits.quadratic):
            return None
        rows, order = A.shape
        if order < SMALLEST_ORDER or not rows or form.c.dtype != np.float64:
            return None
        return cls(math.ceil(0.5 * order * (1 + 2 * order / (3 * rows))))

    def quota(self, standing: Standing) -> Data:
        slow = standing.will_pass(standing.count + self.cost / 2)
        return MOST_FACTORISATIONS * ((standing.count >= self.cost / 5) & slow)

    def init(self, scene: Scene) -> _Progress:
        levels = jnp.zeros_like(scene.state.z), jnp.zeros_like(scene.state.x.blocks[0])
        return _Progress(
            _conditions(scene, *levels).unknowns(scene.state),
            *levels,
            error=jnp.full_like(scene.sigma, jnp.inf),
            rounds=jnp.zeros((), jnp.int32),
            iterations=jnp.zeros((), jnp.int32),
            reported=jnp.asarray(False),
        )

    def work(self, scene: Scene, own: _Progress, steps: Array) -> tuple[_Progress, Array]:
        def going(carry: tuple[_Progress, Array]) -> Array:
            own, taken = carry
            spent = (
                own.reported | (own.rounds >= MOST_FACTORISATIONS) | (_runs_left(scene, own) < 1)
            )
            return (taken < steps) & ~spent & (own.error > SURELY_SOLVED * scene.tol)

        return jax.lax.while_loop(
            going,
            lambda carry: (_round(scene, carry[0]), carry[1] + 1),
            (select(own.rounds == 0, self.init(scene), own), jnp.zeros_like(steps)),
        )

    def report(self, scene: Scene, own: _Progress) -> tuple[Finding, _Progress]:
        state = _conditions(scene, own.row_levels, own.copy_levels).state(own.point)
        state = state.with_stiffness(scene.state.x.stiffness, scene.state.y.stiffness)
        better = ~own.reported & (own.error < scene.error_at(scene.state) / 10)
        finding = Finding(better, state, iterations=own.iterations)
        return finding, dataclasses.replace(own, reported=jnp.asarray(True))


def _conditions(scene: Scene, row_levels: Array, copy_levels: Array) -> Conditions:
    plain = Conditions.of(scene.form, scene.scaling, scene.sigma)
    return Conditions(
        scene.form,
        FIRST_ROW_GAIN * FACTOR**row_levels * plain.row_penalty,
        FIRST_COPY_GAIN * FACTOR**copy_levels * plain.copy_penalty,
    )


def _next_levels(levels: Array, slopes: Array | None) -> Array:
    """Up where held and down where free. An entry that has changed sides starts again."""
    if slopes is None:
        return levels
    move = 1 - 2 * slopes
    return jnp.clip(jnp.where(levels * move < 0, 0, levels + move), -HIGHEST_LEVEL, HIGHEST_LEVEL)


def _runs_left(scene: Scene, own: _Progress) -> Array:
    return (scene.steps_left - own.iterations) // STEPS_PER_RUN


def _round(scene: Scene, own: _Progress) -> _Progress:
    """New penalties, their factor, and runs that get longer with each round."""
    old = _conditions(scene, own.row_levels, own.copy_levels)
    pieces, split = Pieces.at(old, own.point), old.split(own.point)
    row_levels = _next_levels(own.row_levels, pieces.row_slopes)
    copy_levels = _next_levels(own.copy_levels, pieces.copy_slopes)
    new = _conditions(scene, row_levels, copy_levels)
    copy = None if own.point.copy is None else split.copy + split.subgradient / new.copy_penalty
    point = Triple(own.point.x, split.image + split.z / new.row_penalty, copy)
    run = _runner(new, has_p=copy is not None)

    most_runs = jnp.minimum(FIRST_RUNS + own.rounds, _runs_left(scene, own))

    def going(carry: tuple[Triple, Array, Array]) -> Array:
        _, error, runs = carry
        return (error > SURELY_SOLVED * scene.tol) & (runs < most_runs)

    def checked_run(carry: tuple[Triple, Array, Array]) -> tuple[Triple, Array, Array]:
        point = run(carry[0])
        return point, scene.error_at(new.state(point)), carry[2] + 1

    first = point, own.error, jnp.zeros((), jnp.int32)
    point, error, runs = jax.lax.while_loop(going, checked_run, first)
    iterations = own.iterations + STEPS_PER_RUN * runs
    return _Progress(
        point, row_levels, copy_levels, error, own.rounds + 1, iterations, own.reported
    )


@pytree
class _Factor:
    """Of the x-step's matrix with a unit diagonal, in float32. Its products take any precision."""

    scales: Array  # of the columns
    roots: Array  # of the rows' weights
    weighted: Array  # A with both
    inverse_root: Array

    @classmethod
    def of(cls, conditions: Conditions, has_p: bool) -> "_Factor":
        form = conditions.form
        block, A = form.blocks(form.x)[0], form.x.operators[0]
        assert isinstance(A, Dense)
        rows = conditions.row_penalty + block.image_curvature_diagonal()
        entries = conditions.copy_penalty * (1 if has_p else RIDGE)
        scales = jax.lax.rsqrt(block.own_curvature_diagonal() + A.column_squares(rows) + entries)
        weighted = (jnp.sqrt(rows)[:, None] * A.matrix * scales).astype(np.float32)
        hessian = (scales[:, None] * block.own_curvature_matrix() * scales).astype(np.float32)
        whole = plus_diagonal(
            hessian + jnp.tensordot(weighted, weighted, (0, 0)),
            (entries * scales**2 + RIDGE).astype(np.float32),
        )
        lower = jax.lax.linalg.cholesky(whole.T, symmetrize_input=False)
        identity = jnp.eye(len(lower), dtype=np.float32)
        inverse_root = jax.scipy.linalg.solve_triangular(lower, identity, lower=True)
        return cls(scales, jnp.sqrt(rows), weighted, inverse_root)

    def descent(self, force: Array, row_force: Array) -> tuple[Array, Array]:
        """The solution d of the x-step's system for `force` + A' `row_force`, and A d."""
        scaled = self.scales * force + _coarse(lambda v: v @ self.weighted, row_force / self.roots)
        move = _coarse(lambda v: (self.inverse_root @ v) @ self.inverse_root, scaled)
        return self.scales * move, _coarse(lambda v: self.weighted @ v, move) / self.roots


def _coarse(multiply: Callable[[Array], Array], v: Array) -> Array:
    size = max_norm(v)
    return size * multiply(ratio(v, size).astype(np.float32)).astype(v.dtype)


def _runner(conditions: Conditions, has_p: bool) -> Callable[[Triple], Triple]:
    """A run's first products are exact, and the later ones are of changes since then."""
    side, factor = conditions.form.x, _Factor.of(conditions, has_p)

    def forces(x: Array, image: Array, split: Split) -> tuple[Array, Array]:
        (force,), row_force = side.gradients((x,), image)
        if has_p:
            force += split.subgradient + conditions.copy_penalty * (x - split.copy)
        return force, row_force + split.z + conditions.row_penalty * (image - split.image)

    def run(first: Triple) -> Triple:
        image = side.operators[0].apply(first.x)
        anchor = forces(first.x, image, conditions.split(first))[1]
        pull = side.operators[0].adjoint(anchor)

        def step(_: Array, carry: tuple[Triple, Array]) -> tuple[Triple, Array]:
            point, image = carry
            split = conditions.split(point)
            force, row_force = forces(point.x, image, split)
            move, image_move = factor.descent(force + pull, row_force - anchor)
            x, image = point.x - move, image - image_move
            copy = None if point.copy is None else point.copy + RHO * (x - split.copy)
            return Triple(x, point.rows + RHO * (image - split.image), copy), image

        return jax.lax.fori_loop(0, STEPS_PER_RUN, step, (first, image))[0]

    return run
