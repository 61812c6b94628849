"""The one place that chooses a linear solver, from a block's structure and the device."""

import math

from ..base.device import Profile
from ..operators.factorability import dense_factor_pays
from ..problem.form import Block
from .dense import DenseSolver
from .grid import GridSolver
from .iterative import IterativeSolver
from .sparse import SparseSolver
from .system import LinearSolver, System

# The bytes that forming a dense matrix takes for each number of A, and of a block of its images.
BYTES_PER_ENTRY = 32
BYTES_PER_IMAGE = 5
# Sending a matrix of this order between devices takes no longer than sending one number.
LARGEST_SHARED_ORDER = 64
NEWTON_CG_STEPS = 500


def choose_solver(block: Block, profile: Profile, constant: bool) -> LinearSolver:
    """The solver for this block's systems with H + A'WA.

    A `constant` matrix is the x-step's. Its factor serves thousands of solves, and a bound on it
    will do. Newton's matrix changes at each step, and a bound on it is only a preconditioner.
    """
    side, A, size = block.side, block.operator, math.prod(block.side.shapes[block.index])
    structured: LinearSolver | None = None
    if side.grid is not None:
        structured = GridSolver()
    elif block.index in side.sparse_blocks and profile.host_factor:
        structured = SparseSolver()
    if constant:
        dense = not structured and dense_factor_pays(size, A.stored + block.smooth.stored)
    else:
        exact = isinstance(structured, SparseSolver) and not side.bounds_curvature
        sharded = (A.distributed or side.smooth.distributed) and size > LARGEST_SHARED_ORDER
        images = block.form.c.size * min(size, 256)
        fits = max(BYTES_PER_ENTRY * A.stored, BYTES_PER_IMAGE * images) <= profile.workspace
        dense = size <= profile.newton_up_to_order and fits and not (exact or sharded)
    return DenseSolver() if dense else structured or IterativeSolver()


def for_newton(
    chosen: LinearSolver, system: System, tolerance: float, few_rows: bool
) -> LinearSolver:
    """The chosen solver if it is exact for this system, and else conjugate gradients with it."""
    if isinstance(chosen, DenseSolver):
        return DenseSolver(few_rows)
    has_entries = system.weights.exact and system.hessian.has_exact_entries
    if isinstance(chosen, SparseSolver) and has_entries:
        return SparseSolver(refinements=2)
    preconditioner = None if isinstance(chosen, IterativeSolver) else chosen
    return IterativeSolver(tolerance, NEWTON_CG_STEPS, preconditioner)
