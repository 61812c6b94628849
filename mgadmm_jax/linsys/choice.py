"""Which solver suits a block, from its structure and the device."""

import math

from ..base.device import Profile
from ..operators.factorability import dense_factor_pays
from ..problem.form import Block

# The bytes that forming a dense matrix takes for each number of A, and of a block of its images.
BYTES_PER_ENTRY = 32
BYTES_PER_IMAGE = 5
# Sending a matrix of this order between devices takes no longer than sending one number.
LARGEST_SHARED_ORDER = 64


def solver_kind(block: Block, profile: Profile, constant: bool, structured: bool = True) -> str:
    """One of "grid", "sparse", "dense" or "iterative".

    A `constant` matrix is the x-step's. Its factor serves thousands of solves, and a bound on it
    will do. Newton's matrix changes at each step, and a bound on it is only a preconditioner.
    """
    side, A, size = block.side, block.operator, math.prod(block.side.shapes[block.index])
    structure = None
    if structured and side.grid is not None:
        structure = "grid"
    elif structured and block.index in side.sparse_blocks and profile.host_factor:
        structure = "sparse"
    if constant:
        dense = dense_factor_pays(size, A.stored + block.smooth.stored)
        return structure or ("dense" if dense else "iterative")
    if structure == "sparse" and not side.bounds_curvature:
        return structure
    distributed = (A.distributed or side.smooth.distributed) and size > LARGEST_SHARED_ORDER
    images = block.form.c.size * min(size, 256)
    fits = max(BYTES_PER_ENTRY * A.stored, BYTES_PER_IMAGE * images) <= profile.workspace
    if size <= profile.newton_up_to_order and fits and not distributed:
        return "dense"
    return structure or "iterative"
