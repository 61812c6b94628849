"""(17) on the standard form, with an exact x-step and a penalty for each row.

A row that is held gets a larger penalty and a free one a smaller, so the steps come ever closer to
Newton's. A few factorisations in float32 then do for a large dense problem.
"""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np

from ..admm import updates
from ..admm.metrics import SlackMetric, SolverMetric
from ..admm.stages.float32 import Float32
from ..admm.updates import Scheme
from ..base.pytrees import Array, pytree, static
from ..linsys.dense import Float32Inverse
from ..linsys.system import Majorizer, System
from ..operators.matrices import Dense
from ..operators.stacked import Stack
from ..problem.form import Form
from ..problem.state import State, state_at
from .finisher import Finisher, Proposal, Setting
from .linear import NewtonSolver
from .standard import Standard

# Below this order, or this many multiplications in a factor, Newton's own steps are as cheap.
SMALLEST_ORDER = 128
LEAST_WORK = 256**3
RHO = 1.7
# An exact x-step wants a larger sigma than a linearised one.
FIRST_ROW_GAIN = 12.0
FIRST_COPY_GAIN = 5.0
FACTOR = 3.0
HIGHEST_LEVEL = 6
MOST_FACTORISATIONS = 8
STEPS_PER_RUN = 10
FIRST_RUNS = 2
# Without a copy of x, this share of its penalty keeps the matrix definite.
RIDGE = 2e-6


@pytree
class _Iterate:
    u: Array
    y: Array
    z: Array
    levels: Array  # a penalty is the first one times FACTOR to this power
    rounds: Array


@pytree
class Reweighting(Finisher):
    """It gets one attempt. Each of its steps is a factorisation, and some runs of (17) with it."""

    step_cost: int = static()
    overdue = 4  # Its cost is that of a quick success.
    cost = property(lambda self: self.step_cost * 5 // 2)  # type: ignore[assignment]
    wait = property(lambda self: self.step_cost)  # type: ignore[assignment]

    @classmethod
    def of(cls, problem: Standard, solver: NewtonSolver) -> "Reweighting | None":
        """None if it does not apply, or would not pay."""
        original = problem.original
        A, shapes = original.x.operators[0], original.x.shapes
        simple = solver.kind == "dense" and len(problem.sides) == len(shapes) == len(shapes[0]) == 1
        if not (simple and isinstance(A, Dense) and problem.h.polyhedral):
            return None
        (rows, order), quadratic = A.shape, problem.form.x.smooth.traits.quadratic
        large = order >= SMALLEST_ORDER and max(rows, order) * order**2 >= LEAST_WORK
        if not (quadratic and large and rows and original.c.dtype == np.float64):
            return None
        return cls(math.ceil(0.1 * order * (1 + 2 * order / (3 * rows))))

    def start(self, setting: Setting, point: tuple[Array, Array, Array]) -> _Iterate:
        u, y, z = point
        return _Iterate(u, y, z, jnp.zeros_like(z), jnp.zeros((), np.int32))

    def step(self, setting: Setting, iterate: _Iterate) -> Proposal:
        """New penalties, their factor, and runs that get longer with each round."""
        problem, rows = setting.problem, setting.problem.original.c.size
        gains = np.where(np.arange(iterate.z.size) < rows, FIRST_ROW_GAIN, FIRST_COPY_GAIN)
        first = setting.sigma * setting.units.rows * gains
        levels = _next_levels(problem, iterate, first * FACTOR**iterate.levels)
        penalty = first * FACTOR**levels
        metric = SolverMetric(_factor(setting, penalty))
        scheme = Scheme((metric,), (SlackMetric(),), penalty, RHO)
        single = Float32.of_matrix(problem.original.x.operators[0])
        most_runs = jnp.minimum(
            FIRST_RUNS + iterate.rounds, setting.iterations_left // STEPS_PER_RUN
        )

        def run(carry: tuple) -> tuple:
            """Its first products are exact, and the later ones are of changes since then."""
            (u, y, z), _, runs = carry
            state = state_at(problem.form, (u,), (y,), z)
            form = _anchored(problem, single, state, penalty)
            state = jax.lax.fori_loop(
                0,
                STEPS_PER_RUN,
                lambda _, at: updates.iterate(form, scheme, at, jnp.ones((), form.c.dtype)),
                state,
            )
            point = state.x.blocks[0], state.y.blocks[0], state.z
            return point, setting.error_at(problem.state(*point)), runs + 1

        point, _, runs = jax.lax.while_loop(
            lambda carry: (carry[1] > setting.tol / 2) & (carry[2] < most_runs),
            run,
            (
                (iterate.u, iterate.y, iterate.z),
                jnp.full_like(setting.tol, jnp.inf),
                0 * iterate.rounds,
            ),
        )
        return Proposal(
            _Iterate(*point, levels, iterate.rounds + 1),
            problem.state(*point),
            MOST_FACTORISATIONS,
            failed=(iterate.rounds + 1 >= MOST_FACTORISATIONS)
            | (runs < FIRST_RUNS + iterate.rounds),
            iterations=STEPS_PER_RUN * runs,
        )


def _next_levels(problem: Standard, iterate: _Iterate, penalty: Array) -> Array:
    """Up where held and down where free. An entry that has changed sides starts again."""
    step = 1 / (penalty * problem.B**2)
    held = step * problem.h.curvature(iterate.y - iterate.z * problem.B * step, step).diagonal
    move = 2 * held - 1
    levels = jnp.where(iterate.levels * move < 0, 0, iterate.levels + move)
    return jnp.clip(levels, -HIGHEST_LEVEL, HIGHEST_LEVEL)


def _factor(setting: Setting, penalty: Array) -> Float32Inverse:
    problem, original = setting.problem, setting.problem.original
    block, rows = original.blocks(original.x)[0], original.c.size
    ridge = problem.B**2 * penalty[rows:]
    if not ridge.size:
        ridge = RIDGE * FIRST_COPY_GAIN * setting.sigma * setting.units.columns
    weights = penalty[:rows] + block.image_curvature_diagonal()
    bare = dataclasses.replace(
        block, side=dataclasses.replace(block.side, of_image=type(block.side.of_image)())
    )
    majorizer = Majorizer(bare, bare.own_curvature_diagonal(), dense=setting.hessian)
    return Float32Inverse.of(System.with_diagonal(majorizer, weights, ridge))


def _anchored(problem: Standard, single: Float32, state: State, penalty: Array) -> Form:
    """The standard form, with A in float32 about this state."""
    form, A, rows = problem.form, problem.original.x.operators[0], problem.original.c.size
    (u,), image = state.x.blocks, state.x.image
    force = state.z + penalty * (image + state.y.image - form.c) + form.x.gradients((u,), image)[1]
    K = single.about(u, image[:rows], force[:rows], A.adjoint(force[:rows]))
    if isinstance(problem.K, Stack) and problem.form.c.size > rows:
        K = dataclasses.replace(problem.K, parts=(K, *problem.K.parts[1:]))
    return dataclasses.replace(form, x=dataclasses.replace(form.x, operators=(K,)))
