"""What an iteration costs, estimated from shapes alone in the units of a device's profile."""

import math

from ..base.device import Profile
from ..linsys.grid import Spectrum
from ..linsys.iterative import Preconditioned
from ..linsys.sparse import SparseFactor
from ..operators.matrices import product_cost
from ..problem.form import Form
from .metrics import factor_of, is_dense
from .updates import Scheme

# The elementwise work of an iteration, for each entry of its vectors.
PER_ENTRY = 30


def entries_of(form: Form) -> int:
    """The numbers in x and z."""
    return form.c.size + sum(map(math.prod, form.x.shapes))


def iteration_cost(form: Form, scheme: Scheme, profile: Profile) -> float:
    """A callable is taken to read what it captures."""
    cost = float(PER_ENTRY * entries_of(form))
    for side, metrics in zip(form.sides, scheme.metrics, strict=True):
        for block, metric in zip(form.blocks(side), metrics, strict=True):
            cost += product_cost((block.operator, block.smooth), profile)
            factor = factor_of(metric)
            if is_dense(metric):
                cost += 2 * math.prod(side.shapes[block.index]) ** 2
            if isinstance(factor, Spectrum):
                cost += 2 * PER_ENTRY * math.prod(side.shapes[block.index])
            if isinstance(factor, Preconditioned | SparseFactor):
                cost = 3 * cost + 20 * profile.launch
            for rows, order in block.prox.decompositions(side.shapes[block.index]):
                cost += profile.eigh * order**2 * (order + 1500)  # LAPACK is slow at small orders.
                cost += profile.multiplication * 2 * rows * order**2
    return cost
