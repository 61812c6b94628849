"""The one place that chooses a linear solver, from a block's structure and the device."""

import math

from ..base.device import Profile
from ..operators.factorability import ALWAYS_FACTORISED, LARGEST_FACTORISED, dense_factor_pays
from ..operators.matrices import product_cost
from ..problem.form import Block
from ..problem.structure import has_few_rows, has_row_step, has_sparse_step, long_rows
from .dense import DenseSolver
from .grid import GridSolver
from .iterative import IterativeSolver
from .rows import RowSolver, has_exact_rows
from .sparse import SparseSolver
from .system import LinearSolver, System

# The bytes that forming a dense matrix takes for each number of A, and of a block of its images.
BYTES_PER_ENTRY = 32
BYTES_PER_IMAGE = 5
# Sending a matrix of this order between devices takes no longer than sending one number.
LARGEST_SHARED_ORDER = 64
NEWTON_CG_STEPS = 500
# The row form loses more digits than the other factors, so it must be this many times cheaper.
ROW_HANDICAP = 2


def choose_solver(
    block: Block, profile: Profile, constant: bool, single: bool = False
) -> LinearSolver:
    """The solver for this block's systems with H + A'WA.

    A `constant` matrix is the x-step's. Its factor serves thousands of solves, and a bound on it
    will do. Newton's matrix changes at each step, and a bound on it is only a preconditioner.
    Those steps are few, so on any device a `single` problem may leave them to the host.
    """
    side, A, size = block.side, block.operator, math.prod(block.side.shapes[block.index])
    fallback = IterativeSolver() if side.grid is None else GridSolver()
    if profile.factorise is False:
        # Only a factor shows every flat direction of a loss to the decrement test.
        has_loss = not (constant or block.smooth.traits.quadratic)
        return DenseSolver() if has_loss and size <= profile.dense_up_to_order else fallback
    if constant:
        if has_sparse_step(side, profile):
            return SparseSolver()
        if side.grid is not None:
            return fallback
        if size > ALWAYS_FACTORISED and side is block.form.x and has_row_step(side, profile):
            return RowSolver()
        pays = dense_factor_pays(size, A.stored + block.smooth.stored, profile)
        return DenseSolver() if pays else fallback

    distributed = A.distributed or side.smooth.distributed
    images = block.form.c.size * min(size, 256)
    fits = max(BYTES_PER_ENTRY * A.stored, BYTES_PER_IMAGE * images) <= profile.workspace
    fits &= size <= profile.newton_up_to_order and not (distributed and size > LARGEST_SHARED_ORDER)
    dense = fits or bool(profile.factorise and size <= LARGEST_FACTORISED)
    reaches_host = profile.host_factor or (single and profile.host_multiplication < math.inf)
    sparse = side.sparse_work is not None and reaches_host
    direct: list[LinearSolver] = []
    if sparse and not (dense and side.bounds_curvature):
        direct.append(SparseSolver(remote=not profile.host_factor))
    elif dense:
        direct.append(DenseSolver())
    spectral = block.form.y.prox.decompositions(block.form.c.shape)  # No diagonal is near its W.
    if has_few_rows(side, profile) and not (distributed or spectral):
        direct.append(RowSolver())

    def cost(solver: LinearSolver) -> float:
        handicap = ROW_HANDICAP if isinstance(solver, RowSolver) else 1
        return handicap * factor_cost(solver, block, profile)

    return min(direct, key=cost, default=fallback)


def factor_cost(solver: LinearSolver, block: Block, profile: Profile) -> float:
    """The cost of forming and factorising Newton's matrix with this direct solver."""
    side = block.side
    if isinstance(solver, SparseSolver):
        assert side.sparse_work is not None
        return profile.host_multiplication * side.sparse_work.multiplications
    order, maps = long_rows(side) or 0, [block.operator, block.smooth]
    if isinstance(solver, DenseSolver):  # A constant Hessian is formed only once.
        order = math.prod(side.shapes[block.index])
        maps = [block.operator] if block.smooth.traits.quadratic else maps
    column = profile.multiplication * product_cost(maps, profile) / 2
    return profile.factorisation * order**3 + order * column


def for_newton(
    chosen: LinearSolver, system: System, tolerance: float, few_rows: bool
) -> LinearSolver:
    """The chosen solver if it is exact for this system, and else conjugate gradients with it."""
    if isinstance(chosen, DenseSolver):
        return DenseSolver(few_rows)
    has_entries = system.weights.exact and system.hessian.has_exact_entries
    if isinstance(chosen, SparseSolver) and has_entries:
        return SparseSolver(refinements=2, remote=chosen.remote)
    if isinstance(chosen, RowSolver) and has_exact_rows(system):
        return RowSolver(refinements=2)
    preconditioner = None if isinstance(chosen, IterativeSolver) else chosen
    return IterativeSolver(tolerance, NEWTON_CG_STEPS, preconditioner)
