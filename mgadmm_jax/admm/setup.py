"""What (17) needs before its first step: scaling, the first sigma, and the metric of each block."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from ..base.device import CPU, Profile
from ..base.pytrees import Array, Blocks, Data, norm, pytree, static
from ..linsys.dense import DenseSolver
from ..linsys.rows import RowSolver
from ..linsys.sparse import SparseSolver
from ..linsys.system import LinearSolver
from ..operators.dual import OwnMetric
from ..operators.operator import Operator
from ..operators.structured import image_shape
from ..problem.form import Block, Form
from ..problem.model import Model
from .curvature import guess_majorizer
from .first_sigma import dual_unit, first_sigma, least_cost, refined_sigma
from .metrics import Metric, SolverMetric
from .scaling import Scaling, boost_equalities, equilibrate, for_products, geometric_mean, measure
from .subproblems import DiagonalStep, build_metric, choose_step, linearized_at, with_proximal_term
from .updates import Scheme

DEFAULT_RHO = 1.6
_STEP_ARGUMENTS = "x_step", "y_step"
StepKind = DiagonalStep | LinearSolver | Operator  # The last is the user's own S or T.


@pytree
class Options:
    """A method once read."""

    rho: Data  # None leaves it to the plan
    tau: Data
    sigma: Data
    x_step: Any
    y_step: Any
    scale: bool = static()
    adapt: bool = static()
    accelerator: str | None = static()  # "auto" leaves it to the plan
    polish: bool = static()
    detect: bool = static()
    impatient: bool = static(default=False)  # whether a run that has long stalled ends

    @property
    def is_default(self) -> bool:
        """Whether the user has left the whole method to us."""
        steps = all(isinstance(own, str) and own == "auto" for own in (self.x_step, self.y_step))
        tuned = self.scale and self.adapt and self.polish and self.accelerator == "auto"
        return steps and tuned and self.rho is None and self.sigma is None


@pytree
class Setup:
    """What (17) needs beside the problem. Were the user's matrices here, they would be copied."""

    guesses: tuple[Blocks | None, Blocks | None]
    scaling: Scaling
    scheme: Scheme
    sigma: Array  # for a cold start
    refinement: Array  # the factor in that which the factorisation has suggested
    unit: Array  # the size of the cost's gradient at the cold start
    least_cost: Array | None  # and its least entry
    first_size: Array  # of the cold start, in the scaled problem
    admissible: Data  # whether the user's own S and T are

    def form(self, model: Model) -> Form:
        return _with_guesses(model.form(), self.guesses)


def make_setup(
    model: Model,
    options: Options,
    profile: Profile = CPU,
    rough: Callable[[Form], Form] | None = None,
    deferred: bool = False,
    known: Setup | None = None,
    by_products: bool = False,
) -> Setup:
    """`rough` gives a cheaper form, from which eigenvalues may be estimated.

    If `deferred`, the dense factorisation of a lone block of x is left to a stage. `known` is
    the set-up for the same matrices. `by_products` prepares for a long run of linearised steps.
    """
    form = model.form()
    origin = model.cold_start(form)[:2]
    guesses = guess_majorizer(form, form.x, origin[0]), guess_majorizer(form, form.y, origin[1])
    form = _with_guesses(form, guesses)
    if known:
        scaling = known.scaling
    else:
        scaling = equilibrate(form) if options.scale else measure(form, jnp.ones((), form.c.dtype))
    unit, least = dual_unit(form, scaling, origin), least_cost(form, scaling, origin)
    sigma = (
        first_sigma(form, scaling, unit, by_products) if options.sigma is None else options.sigma
    )
    if known and not form.equations_move:
        return dataclasses.replace(
            known, sigma=sigma * known.refinement, unit=unit, least_cost=least
        )
    rho = DEFAULT_RHO if options.rho is None else options.rho

    kinds = step_kinds(form, options, profile)
    lone = kinds[0][0] if len(kinds[0]) == 1 else None
    weights, boosted = scaling.rows, scaling
    if options.scale and isinstance(lone, DenseSolver | SparseSolver | RowSolver):
        weights = boost_equalities(form, scaling.rows)
        boosted = scaling if weights is scaling.rows else measure(form, weights, scaling)
    elif options.scale and by_products:
        boosted = for_products(form, scaling)
        weights = boosted.rows
    conditions = []

    def metric(s: int, block: Block) -> Metric:
        kind, diagonals = kinds[s][block.index], boosted.diagonals[s][block.index]
        if isinstance(kind, Operator):
            own, allowed = with_proximal_term(block, kind, sigma, rho, diagonals, is_x=s == 0)
            conditions.append(allowed)
            return own
        short_lived = deferred and isinstance(lone, DenseSolver) and block.side.traits.trusted
        if s == 0 and (short_lived or isinstance(lone, RowSolver)):
            return SolverMetric(None, in_rows=not short_lived)
        fixed = not (options.scale or options.adapt) and options.sigma is not None
        fixed &= block.side.traits.trusted and not isinstance(block.operator, OwnMetric)
        if kind is DiagonalStep.LINEARIZED and fixed:
            return linearized_at(block, sigma)
        return build_metric(
            block, kind, weights, boosted.balance, diagonals, options.scale, by_products
        )

    form = rough(form) if rough else form
    x, y = (tuple(metric(s, b) for b in form.blocks(side)) for s, side in enumerate(form.sides))
    refinement = refined_sigma(x if options.sigma is None else (), boosted.balance)
    if by_products and options.sigma is None:  # A larger bound on A'WA calls for a smaller sigma.
        own, bound = scaling.diagonals[0][0].coupling, boosted.diagonals[0][0].coupling
        refinement = jnp.sqrt(geometric_mean(own / bound))
    scheme = Scheme(x, y, weights, jnp.asarray(rho, form.c.dtype), options.tau)
    admissible = jnp.all(jnp.array(conditions, bool)) if conditions else None
    sizes = unit, least, norm(origin, scaling.columns)
    return Setup(guesses, scaling, scheme, sigma * refinement, refinement, *sizes, admissible)


def step_kinds(form: Form, options: Options, profile: Profile = CPU) -> list[list[StepKind]]:
    """For each side and block, how its step is taken."""
    return [
        [_kind(block, step, name, profile) for block in form.blocks(side)]
        for side, step, name in zip(
            form.sides, (options.x_step, options.y_step), _STEP_ARGUMENTS, strict=True
        )
    ]


def _kind(block: Block, step: str | Operator, name: str, profile: Profile) -> StepKind:
    if isinstance(step, str):
        return choose_step(block, step, name, profile)
    if len(block.side.shapes) > 1:
        raise ValueError(f"{name} can be an operator only for a side of one block")
    image_shape(name, step, block.zeros.shape)
    return step


def _with_guesses(form: Form, guesses: tuple[Blocks | None, Blocks | None]) -> Form:
    x, y = (dataclasses.replace(s, guess=g) for s, g in zip(form.sides, guesses, strict=True))
    return dataclasses.replace(form, x=x, y=y)
