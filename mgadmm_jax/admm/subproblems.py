"""The choice of how each block's subproblem is solved, made once from its structure."""

import enum

import jax.numpy as jnp

from ..base.device import Profile
from ..base.pytrees import Array, Data, epsilon, max_norm, pytree, ratio
from ..linsys.choice import choose_solver
from ..linsys.dense import DenseSolver, Pencil
from ..linsys.grid import GridSolver
from ..linsys.iterative import IterativeSolver
from ..linsys.sparse import SparseSolver
from ..linsys.system import LinearSolver, Majorizer, System, ridge_share
from ..operators.dual import OwnMetric
from ..operators.factorability import ALWAYS_FACTORISED, LARGEST_FACTORISED
from ..operators.operator import Operator
from ..operators.spectrum import LANCZOS_STEPS, LinearMap, eigenvalue_bound, probe, ritz_values
from ..operators.structured import Identity
from ..problem.form import Block, Form
from ..problem.structure import has_few_rows
from ..prox.term import Zero
from .metrics import DiagonalMetric, Metric, SlackMetric, SolverMetric

STEP_NAMES = ("auto", "exact", "linearized", "cg")


class DiagonalStep(enum.Enum):
    """The ways to take a step without a linear solver."""

    SLACK = enum.auto()  # The block is a prox term alone.
    EXACT = enum.auto()  # Its Hessian is diagonal.
    LINEARIZED = enum.auto()  # A diagonal bounds its Hessian.


@pytree
class Diagonals:
    """The diagonals of one block's majorizer and of A' W A."""

    curvature: Array
    coupling: Array
    both: Array  # coupling + curvature / balance, and positive everywhere


def choose_step(
    block: Block, requested: str, name: str, profile: Profile
) -> DiagonalStep | LinearSolver:
    """How this block's step is taken, if the argument of this `name` has requested that."""
    if requested == "linearized" or isinstance(block.operator, OwnMetric):
        return DiagonalStep.LINEARIZED
    if block.is_diagonal and requested != "cg":
        is_slack = block.side.is_bare and isinstance(block.operator, Identity)
        return DiagonalStep.SLACK if is_slack else DiagonalStep.EXACT
    if not isinstance(block.prox, Zero):
        if requested == "auto":
            return DiagonalStep.LINEARIZED
        raise ValueError(
            f'{name}="{requested}" needs a block without a prox term, or a diagonal Hessian; '
            'use "linearized"'
        )
    solver = IterativeSolver() if requested == "cg" else choose_solver(block, profile, True)
    if requested == "auto" and isinstance(solver, IterativeSolver):
        if profile.factorise and not (block.side.sparse_work or has_few_rows(block.side, profile)):
            raise ValueError(
                f"factorise=True needs dense matrices of order {block.zeros.size} here, since "
                "the data has no sparse form; leave it at None"
            )
        # An inner loop pays if its step ends the solve, or saves iterations that cost far more.
        pays = not block.form.c.size or needs_eigenvalues(block.form)
        return solver if pays else DiagonalStep.LINEARIZED
    is_exact = isinstance(solver, GridSolver | SparseSolver) and not block.side.bounds_curvature
    if requested != "exact" or is_exact:
        return solver
    if (size := block.zeros.size) > LARGEST_FACTORISED:
        raise ValueError(
            f'{name}="exact" needs dense matrices of order {size}, {8e-9 * size**2:.1f} GB each; '
            'use "cg"'
        )
    return DenseSolver()


def needs_eigenvalues(form: Form) -> bool:
    return any(side.prox.decompositions(side.shapes[0]) for side in form.sides if side.shapes)


def build_metric(
    block: Block,
    kind: DiagonalStep | LinearSolver,
    weights: Array,
    balance: Array,
    diagonals: Diagonals,
    scaled: bool,
    reflected: bool,
) -> Metric:
    """The metric of this kind, valid for every sigma. A `reflected` step needs surer bounds."""
    steps = LANCZOS_STEPS * (3 if reflected else 1)
    if isinstance(block.operator, OwnMetric):
        if block.operator.Q.diagonal is not None:
            return DiagonalMetric(
                jnp.ones_like(balance), weights * block.operator.Q.diagonal, False
            )
        root = jnp.sqrt(weights)
        bound = eigenvalue_bound(
            lambda w: root * block.operator.apply(root * w), block.zeros, steps
        )
        return DiagonalMetric(jnp.ones_like(bound), bound, False)
    if kind is DiagonalStep.SLACK:
        return SlackMetric()
    if kind is DiagonalStep.EXACT:
        return _diagonal(block, weights, diagonals)
    if kind is DiagonalStep.LINEARIZED:
        return _linearized(block, weights, diagonals, scaled, steps)
    if isinstance(kind, DenseSolver):
        return _dense(Majorizer(block), weights, balance, diagonals.both)
    if isinstance(kind, IterativeSolver):
        return _iterative(block, weights, diagonals, None)
    side = block.side
    rest = None if side.guess is None else side.guess[block.index]
    if side.bounds_curvature:
        shape = 1.0 if isinstance(kind, GridSolver) else block.own_curvature_diagonal()
        rest = _bound(block, block.own_curvature, shape)
    majorizer = Majorizer(block, diagonals.curvature, rest)
    if side.grid is None or isinstance(kind, SparseSolver):
        return _with_ridge(kind, majorizer, weights, diagonals, not side.bounds_curvature)
    spectrum = kind.factorise(System.with_diagonal(majorizer, weights))
    return SolverMetric(spectrum, side.grid.exact and not side.bounds_curvature)


def linearized_at(block: Block, sigma: Array) -> Metric:
    """The paper's S = omega I - majorizer - sigma A'A, for one fixed sigma."""
    omega = eigenvalue_bound(lambda d: block.curvature(d) + block.coupling(d, sigma), block.zeros)
    return DiagonalMetric(jnp.zeros_like(omega), jnp.where(omega > 0, omega / sigma, 1), False)


def with_proximal_term(
    block: Block, S: Operator, sigma: Array, rho: Data, diagonals: Diagonals, is_x: bool
) -> tuple[Metric, Array]:
    """The metric for the user's own S or T, and whether Theorem 4.1 and the prox allow it."""
    known = 0.5 if block.side.traits.quadratic else 0.0  # half of the lower bound (5)

    def combined(curvature: float, coupling: Data) -> LinearMap:
        return lambda d: (
            curvature * block.curvature(d) + S.apply(d) + block.coupling(d, sigma * coupling)
        )

    whole = combined(1, 1)
    size = eigenvalue_bound(whole, block.zeros)

    def lowest(curvature: float, coupling: Data) -> Array:
        return ritz_values(combined(curvature, coupling), block.zeros, 80)[0] / size

    rounding = epsilon(size) ** 0.6
    allowed = lowest(known, 2 - rho) > rounding  # (66)
    if is_x:  # (65), with lambda just above 1/2
        allowed &= jnp.minimum(lowest(1, 0), lowest(known, (2 - rho) / 4)) > -rounding
    else:  # (63), and (65) with lambda = 1
        allowed &= (lowest(0.5, 0) > -rounding) & (lowest(known, (2 - rho) ** 2 / rho) > rounding)
    if isinstance(block.prox, Zero):
        if block.zeros.size > ALWAYS_FACTORISED:
            return _iterative(block, 1.0, diagonals, S), allowed
        diagonal = jnp.full_like(block.zeros, size / sigma)
        return _dense(Majorizer(block, S=S), 1.0, sigma, diagonal), allowed
    entries = block.prox.supported_metric(whole(jnp.ones_like(block.zeros)), jnp.max)
    sample = probe(block.zeros)
    allowed &= max_norm(whole(sample) - entries * sample) <= rounding * size
    return DiagonalMetric(entries, jnp.zeros_like(size), False), allowed


def _dense(majorizer: Majorizer, weights: Data, balance: Array, diagonal: Array) -> SolverMetric:
    pencil = Pencil.of(System.with_diagonal(majorizer, weights), balance, diagonal)
    return SolverMetric(pencil, majorizer.S is None)


def _iterative(
    block: Block, weights: Data, diagonals: Diagonals, S: Operator | None
) -> SolverMetric:
    solver = IterativeSolver(most_steps=min(2 * block.zeros.size + 10, IterativeSolver.most_steps))
    majorizer = Majorizer(block, diagonals.curvature, S=S)
    return _with_ridge(solver, majorizer, weights, diagonals, S is None)


def _with_ridge(
    solver: LinearSolver, majorizer: Majorizer, weights: Data, diagonals: Diagonals, exact: bool
) -> SolverMetric:
    """The metric with a ridge, for a solver that cannot tell whether the matrix is singular."""
    ridge = ridge_share(diagonals.both) * diagonals.both
    factor = solver.factorise(System.with_diagonal(majorizer, weights, ridge))
    return SolverMetric(factor, exact, weights, ridge, majorizer.estimate, majorizer.S)


def _diagonal(block: Block, weights: Data, diagonals: Diagonals) -> DiagonalMetric:
    entries = block.operator.diagonal
    coupling = diagonals.coupling if entries is None else entries**2 * weights
    flat = block.is_flat and not block.side.of_image.terms
    curvature = jnp.zeros((), coupling.dtype) if flat else diagonals.curvature
    if not isinstance(block.operator, Identity):
        # An entry that neither the constraint nor the curvature holds gets a proximal term.
        loose = (coupling == 0) & (curvature == 0)
        coupling = jnp.where(loose, jnp.mean(diagonals.both) if flat else diagonals.both, coupling)
    hessian = block.prox.separable or (flat and entries is not None)
    parts = (block.prox.supported_metric(part, jnp.max) for part in (curvature, coupling))
    return DiagonalMetric(*parts, hessian)  # type: ignore[call-arg,arg-type]


def _bound(block: Block, apply: LinearMap, shape: Data, steps: int = LANCZOS_STEPS) -> Array:
    """The least multiple of this diagonal that bounds a positive semidefinite map."""
    scales = ratio(1, jnp.sqrt(shape))
    return shape * eigenvalue_bound(lambda d: scales * apply(scales * d), block.zeros, steps)


def _linearized(
    block: Block, weights: Data, diagonals: Diagonals, scaled: bool, steps: int
) -> DiagonalMetric:
    """Each of the two Hessians is bounded by a multiple of its own diagonal."""

    def bound(apply: LinearMap, diagonal: Array) -> Array:
        shape = block.prox.supported_metric(diagonal, jnp.mean) if scaled else 1.0
        return _bound(block, apply, shape, steps)

    coupling = curvature = jnp.zeros((), block.zeros.dtype)
    if block.form.c.size:
        coupling = bound(lambda d: block.coupling(d, weights), diagonals.coupling)
    through_image = block.side.of_image
    if through_image.terms and not through_image.traits.diagonal:
        curvature = bound(block.curvature, diagonals.curvature)
    else:
        if block.smooth.traits.diagonal:
            curvature = block.prox.supported_metric(block.own_curvature_diagonal(), jnp.max)
        else:
            curvature = bound(block.own_curvature, block.own_curvature_diagonal())
        if through_image.terms:
            curvature += jnp.max(block.image_curvature_diagonal() / weights, initial=0) * coupling
    floor = block.prox.supported_metric(diagonals.both, jnp.mean)
    floor *= jnp.where(curvature == 0, 1, ridge_share(floor))
    return DiagonalMetric(curvature, jnp.where(coupling == 0, floor, coupling), False)
