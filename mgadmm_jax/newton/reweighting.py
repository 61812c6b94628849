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
from .finisher import Context, Finisher, Proposal, Report
from .linear import NewtonSolver
from .standard import Standard


@dataclasses.dataclass(frozen=True)
class ReweightingSettings:
    """The constants of the reweighted steps."""

    # Below this order, or this many multiplications in a factor, Newton's own steps are as cheap.
    smallest_order: int = 128
    least_work: int = 256**3
    rho: float = 1.7
    # An exact x-step wants a larger sigma than a linearised one.
    first_row_gain: float = 12.0
    first_copy_gain: float = 5.0
    factor: float = 3.0  # between two levels of a penalty
    highest_level: int = 6
    most_factorisations: int = 8
    steps_per_run: int = 10
    first_runs: int = 2
    ridge: float = 2e-6  # Without a copy of x, this share of its penalty keeps the matrix definite.


SETTINGS = ReweightingSettings()


@pytree
class _Iterate:
    u: Array
    y: Array
    z: Array
    levels: Array  # a penalty is the first one times `factor` to this power
    rounds: Array


@pytree
class Reweighting(Finisher):
    """A route with one attempt. Each step is a factorisation, and some runs of (17) with it."""

    step_cost: int = static()
    drifts = False
    overdue = 4  # Its cost is that of a quick success.
    cost = property(lambda self: self.step_cost * 5 // 2)  # type: ignore[assignment]
    wait = property(lambda self: self.step_cost)  # type: ignore[assignment]

    @classmethod
    def of(cls, problem: Standard, solver: NewtonSolver) -> "Reweighting | None":
        """The route, or None if it does not apply or would not pay."""
        original = problem.original
        A, shapes = original.x.operators[0], original.x.shapes
        simple = solver.dense and len(problem.sides) == len(shapes) == len(shapes[0]) == 1
        if not (simple and isinstance(A, Dense) and problem.h.polyhedral):
            return None
        (rows, order), quadratic = A.shape, problem.form.x.smooth.traits.quadratic
        large = (
            order >= SETTINGS.smallest_order and max(rows, order) * order**2 >= SETTINGS.least_work
        )
        if not (quadratic and large and rows and original.c.dtype == np.float64):
            return None
        return cls(math.ceil(0.1 * order * (1 + 2 * order / (3 * rows))))

    def start(self, context: Context, point: tuple[Array, Array, Array]) -> _Iterate:
        u, y, z = point
        return _Iterate(u, y, z, jnp.zeros_like(z), jnp.zeros((), np.int32))

    def step(self, context: Context, iterate: _Iterate) -> Proposal:
        """New penalties, their factor, and runs that get longer with each round."""
        problem, rows = context.problem, context.problem.original.c.size
        gains = np.where(
            np.arange(iterate.z.size) < rows, SETTINGS.first_row_gain, SETTINGS.first_copy_gain
        )
        first = context.sigma * context.units.rows * gains
        levels = _next_levels(problem, iterate, first * SETTINGS.factor**iterate.levels)
        penalty = first * SETTINGS.factor**levels
        metric = SolverMetric(_factor(context, penalty))
        scheme = Scheme((metric,), (SlackMetric(),), penalty, SETTINGS.rho)
        single = Float32.of_matrix(problem.original.x.operators[0])
        most_runs = jnp.minimum(
            SETTINGS.first_runs + iterate.rounds, context.iterations_left // SETTINGS.steps_per_run
        )

        def run(carry: tuple) -> tuple:
            """Steps of (17), whose first products are exact, and later ones are of changes."""
            (u, y, z), _, runs = carry
            state = state_at(problem.form, (u,), (y,), z)
            form = _anchored(problem, single, state, penalty)
            state = jax.lax.fori_loop(
                0,
                SETTINGS.steps_per_run,
                lambda _, at: updates.iterate(form, scheme, at, jnp.ones((), form.c.dtype)),
                state,
            )
            point = state.x.blocks[0], state.y.blocks[0], state.z
            return point, context.error_at(problem.state(*point)), runs + 1

        point, _, runs = jax.lax.while_loop(
            lambda carry: (carry[1] > context.tol / 2) & (carry[2] < most_runs),
            run,
            (
                (iterate.u, iterate.y, iterate.z),
                jnp.full_like(context.tol, jnp.inf),
                0 * iterate.rounds,
            ),
        )
        rounds = iterate.rounds + 1
        report = Report.zeros(penalty.dtype).replace(
            patience=SETTINGS.most_factorisations,
            failed=(rounds >= SETTINGS.most_factorisations)
            | (runs < SETTINGS.first_runs + iterate.rounds),
            iterations=SETTINGS.steps_per_run * runs,
        )
        return Proposal(_Iterate(*point, levels, rounds), problem.state(*point), report)


def _next_levels(problem: Standard, iterate: _Iterate, penalty: Array) -> Array:
    """Up where held and down where free. An entry that has changed sides starts again."""
    step = 1 / (penalty * problem.B**2)
    held = step * problem.h.curvature(iterate.y - iterate.z * problem.B * step, step).diagonal
    move = 2 * held - 1
    levels = jnp.where(iterate.levels * move < 0, 0, iterate.levels + move)
    return jnp.clip(levels, -SETTINGS.highest_level, SETTINGS.highest_level)


def _factor(context: Context, penalty: Array) -> Float32Inverse:
    problem, original = context.problem, context.problem.original
    block, rows = original.blocks(original.x)[0], original.c.size
    ridge = problem.B**2 * penalty[rows:]
    if not ridge.size:
        ridge = SETTINGS.ridge * SETTINGS.first_copy_gain * context.sigma * context.units.columns
    weights = penalty[:rows] + block.image_curvature_diagonal()
    bare = dataclasses.replace(
        block, side=dataclasses.replace(block.side, of_image=type(block.side.of_image)())
    )
    majorizer = Majorizer(bare, bare.own_curvature_diagonal(), dense=context.hessian)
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
