"""A wide regression with one constraint: an l1 ball, the simplex, or an equation.

With its multiplier fixed, the constraint is one more penalty. So a search for the root of its
violation, over fits on working sets, gives the general method a start.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.optimize

from ..base.remembered import remembering
from ..operators.matrices import Dense
from ..operators.structured import NoRows
from ..problem.form import Side
from ..problem.regression import Regression
from ..prox.closed_forms import Chained
from ..prox.norms import L1
from ..prox.pieces import Pieces
from ..prox.sets import L1Ball, NonNegative, Simplex
from .newton import StalledError
from .rounds import WorkingSetSolver

# With fewer entries in x, the general method has a dense factor, and is quick.
SMALLEST_SIZE = 500
MOST_DOUBLINGS = 14
MOST_STEPS = 200  # for each fit
TIGHTER = 1e-2


@dataclasses.dataclass(frozen=True)
class Budget:
    """The sum of x, times `left` where it is negative and `right` elsewhere, meets `level`."""

    regression: Regression  # without the constraint
    left: np.ndarray
    right: np.ndarray
    level: float
    is_equation: bool

    @classmethod
    def of(cls, side: Side, c: np.ndarray) -> "Budget | None":
        """For the only side of a read problem."""
        if len(side.shapes) != 1 or np.prod(side.shapes[0]) < SMALLEST_SIZE:
            return None
        (A,), (shape,) = side.operators, side.shapes
        sets = list(filter(_is_budget, jax.tree.leaves(side.prox, _is_budget)))
        is_equation = isinstance(A, Dense) and A.shape[0] == len(shape) == 1
        if len(sets) + is_equation != 1 or not (is_equation or isinstance(A, NoRows)):
            return None

        def priced(price: float) -> Any:
            return jax.tree.map(functools.partial(_priced, price), side.prox, is_leaf=_is_budget)

        free = dataclasses.replace(side, operators=(NoRows(shape),), prox=priced(0.0))
        if (regression := Regression.of(free)) is None:
            return None
        if isinstance(A, Dense):
            return cls(regression, A.matrix[0], A.matrix[0], c.item(), True)
        counted = 1.0 * (Pieces.of(priced(1.0), shape).right > regression.penalty.right)  # type: ignore[union-attr]
        return cls(regression, -counted, counted, jax.tree.leaves(sets)[0].item(), False)

    def solution(
        self, start: np.ndarray, tol: float, in_time: Callable[[], bool]
    ) -> tuple[np.ndarray, float] | None:
        """x and the multiplier. None if the constraint seems not to bind, or a fit fails."""
        x = start

        @functools.cache
        def violation(price: float) -> float:
            nonlocal x
            rounds = self._rounds(price, TIGHTER * tol)
            rounds.begin(x)
            for count, _ in enumerate(rounds.steps()):
                if count > MOST_STEPS or not in_time():
                    raise StalledError
            x = rounds.x
            return np.where(x < 0, self.left, self.right) @ x - self.level

        try:
            with remembering():
                ends = self._bracket(violation, start, tol)
                price = scipy.optimize.brentq(
                    violation, *ends, xtol=1e-300, rtol=1e-3 * tol + 1e-15
                )
                violation.__wrapped__(price)
        except (StalledError, RuntimeError):
            return None
        return x, price

    def _bracket(self, violation: Callable[[float], float], start: np.ndarray, tol: float) -> tuple:
        """A set's multiplier comes down from where x is zero, and an equation's up from zero."""
        rounds = self._rounds(0.0, tol)
        rounds.begin(start)
        prices = (
            abs(rounds.gradient()).max()
            / abs(self.right).max()
            * 0.5 ** np.arange(-1, MOST_DOUBLINGS)
        )
        if self.is_equation:
            prices = np.append(0, np.sign(violation(0.0)) * prices[::-1])
        for ends in itertools.pairwise(prices.tolist()):
            if np.sign(violation(ends[0])) * np.sign(violation(ends[1])) <= 0:
                return ends
        raise StalledError

    def _rounds(self, price: float, tol: float) -> WorkingSetSolver:
        own = self.regression.penalty
        left, right = own.left + price * self.left, own.right + price * self.right
        penalty = dataclasses.replace(own, left=left, right=right)
        return WorkingSetSolver(dataclasses.replace(self.regression, penalty=penalty), tol, None)


def _is_budget(node: Any) -> bool:
    return isinstance(node, L1Ball | Simplex)


def _priced(price: float, node: Any) -> Any:
    penalty = L1(np.float64(price))
    if isinstance(node, Simplex):
        return Chained(penalty, NonNegative())
    return penalty if isinstance(node, L1Ball) else node
