"""The loop: choose a set by the gradient on every column, and solve on it."""

import dataclasses
from collections.abc import Generator, Iterator

import jax
import numpy as np

from ..base.remembered import remembered
from ..operators.matrices import Sparse
from ..problem.regression import Regression
from ..results.criteria import is_solved
from .design import Design, WorkingSet
from .expansion import Expander
from .hessians import ByProducts, Factorised
from .newton import OrthantNewton, StalledError, Violations, negligible_decrement

# A set holds the entries that are not zero, and this share of them more, or this number.
GROWTH = 0.5
LEAST_GROWTH = 50
# Sparse columns are cheap beside a pass over the samples, so at least this share of them joins.
SPARSE_GROWTH = 0.03
# While violations are left outside, a round ends once its own is this share of theirs.
INEXACT = 0.4
MOST_ROUNDS = 100
# Of points whose residuals pass, by the decrement test.
MOST_REFUSALS = 8


@dataclasses.dataclass
class _Kept:
    """What the next problem of a path can use. It saves time, and no verdict rests on it."""

    design: Design
    on: WorkingSet | None = None
    hessian: Factorised | ByProducts | None = None
    x: np.ndarray | None = None
    gradient: np.ndarray | None = None

    def renew(self, design: Design) -> None:
        self.design, self.on, self.hessian, self.x, self.gradient = design, None, None, None, None


class WorkingSetSolver:
    """One solve. `x` and `at` are its current point."""

    def __init__(self, regression: Regression, tol: float, compile: bool | None) -> None:
        matrix, intercept = regression.matrix, regression.intercept
        *_, source = arrays = jax.tree.leaves(matrix)
        copied = arrays * (isinstance(matrix, Sparse) or not source.flags.forc)
        role = "design", intercept, regression.outputs, matrix.shape
        self._kept = remembered(role, source, lambda: _Kept(Design(matrix, intercept)), copied)
        if self._kept.on is not None and not (copied or self._kept.design.has(self._kept.on)):
            self._kept.renew(Design(matrix, intercept))
        self._penalty, self._outputs, self._tol = regression.penalty, regression.outputs, tol
        design = self._design = self._kept.design
        expand = Expander(regression, design.dtype, compile)
        levels_off = not regression.loss.piecewise_quadratic
        self._descent = OrthantNewton(design, expand, levels_off, self._kept.hessian)
        self._sizes = np.repeat(design.sizes, self._outputs)
        if self._penalty.groups is not None:
            sums, counts = map(self._penalty.group_sums, (self._sizes, np.ones_like(self._sizes)))
            self._sizes = np.where(self._penalty.weights, sums / counts, self._sizes)  # type: ignore[arg-type]
        self.errors, self.tests = Violations(np.inf, np.inf), 0  # of the decrement
        self.no_minimiser = False

    @property
    def objective(self) -> float:
        return self.at.value + self._penalty.value(self.x)

    def gradient(self) -> np.ndarray:
        """The gradient of the loss, on every column."""
        return self._design.adjoint(self.at.slopes)

    def begin(self, *starts: np.ndarray) -> None:
        """Begin at the best of these starts."""
        found = []
        for start in starts:
            self.x = np.clip(start, self._penalty.lower, self._penalty.upper)
            self.at = self._descent.expand(self._image())
            found.append((np.nan_to_num(self.objective, nan=np.inf), self.x, self.at))
        _, self.x, self.at = min(found, key=lambda start: start[0])

    def steps(self) -> Iterator[float]:
        """Yields the dual residual at each step. At its end, `errors` holds those of a solution."""
        kept, gradient, settled = self._kept, self._kept.gradient, False
        if gradient is None or not np.array_equal(kept.x, self.x):  # type: ignore[arg-type]
            gradient = self.gradient()
        for _ in range(MOST_ROUNDS):
            excess = self._penalty.excess(self.x, gradient) / self._sizes
            if np.isnan(excess).any():
                break
            # Were a solved set cut down, copies of a column could take turns for ever.
            solved = kept.on.entries if settled and kept.on else np.zeros(0, int)
            excess[solved] = np.inf
            if settled and np.count_nonzero(excess > 0) == len(solved):
                self.errors = self._errors_of(solved, gradient)
                # Without a minimiser, all forces may fade together.
                error = self.errors.dual if self.no_minimiser else self.errors.worst
                if is_solved(error, self._tol):  # type: ignore[arg-type]
                    kept.hessian, kept.x, kept.gradient = self._descent.hessian, self.x, gradient
                    return
                self.begin(self.x)  # F x has gathered the rounding of many steps.
            entries, left_out = _chosen(excess, len(solved), self._design.is_sparse)
            kept.on = WorkingSet.of(self._design, entries, self._outputs, kept.on)
            settled = yield from self._round(kept.on, INEXACT * left_out)
            gradient = self.gradient()
        raise StalledError

    def _round(self, on: WorkingSet, enough: float) -> Generator[float, None, bool]:
        """Until no violation exceeds `enough`. Returns whether the set is solved."""
        if not len(on.entries):
            return True
        descent, penalty = self._descent, self._penalty.at(on.entries)
        x, sizes, refusals = self.x[on.entries], self._sizes[on.entries], 0
        descent.begin_round()
        while True:
            gradient = on.adjoint(self.at.slopes)
            residual = penalty.residual(x, gradient)
            violation = np.max(abs(residual) / sizes)
            if enough and violation <= enough:
                return False
            yield np.sqrt(residual @ residual) / (1 + np.sqrt(gradient @ gradient))
            descent.note(violation)
            descent.update_hessian(on, self.at)
            errors = descent.errors(penalty, x, self.at, gradient, residual)
            point, decrement = descent.aim(on, penalty, x, self.at, residual)
            if errors.dual <= self._tol and descent.has_levelled_off(self.at, decrement, self._tol):
                ray = penalty.costless(point - x)
                self.no_minimiser |= descent.recedes(on, self.at, ray, self._tol)
                if self.no_minimiser:
                    return True
            image, confirmed = on.apply(point), False
            if errors.worst <= self._tol:
                self.tests += 1
                negligible = negligible_decrement(self.at, penalty.value(x), self._tol)
                confirmed = descent.confirms(on, self.at, image, decrement <= negligible)
                if (refusals := refusals + (not confirmed)) > MOST_REFUSALS:
                    raise StalledError
            # The step that confirms a point is taken too, since it gains many digits. But along a
            # direction that f ignores, it would be made of rounding.
            slope = residual @ (point - x)
            if confirmed and descent.is_singular:
                if descent.undamped_decrement(on, penalty, self.at, point - x, slope) > negligible:
                    raise StalledError
                return True
            x, self.at = descent.advanced(penalty, x, self.at, point, image, slope)
            self.x[on.entries] = x
            if confirmed:
                return True

    def _errors_of(self, entries: np.ndarray, gradient: np.ndarray) -> Violations:
        """From the product with the whole of F, in which no other entry has a residual."""
        if not len(entries):
            return Violations(0.0, 0.0)
        penalty, x, own = self._penalty.at(entries), self.x[entries], gradient[entries]
        return self._descent.errors(penalty, x, self.at, own, penalty.residual(x, own))

    def _image(self) -> np.ndarray:
        (entries,), last = np.nonzero(self.x), self._kept.on
        if not len(entries):
            return np.zeros((self._design.samples, self._outputs), self._design.dtype)
        if last is None or np.count_nonzero(self.x[last.entries]) < len(entries):
            last = self._kept.on = WorkingSet.of(self._design, entries, self._outputs, last)
        return last.apply(self.x[last.entries])


def _chosen(excess: np.ndarray, solved: int, is_sparse: bool) -> tuple[np.ndarray, float]:
    """The next set, and the largest violation that is left out. Ties, and so groups, stay whole."""
    needed = np.count_nonzero(excess == np.inf)
    least = max(LEAST_GROWTH, SPARSE_GROWTH * len(excess) * is_sparse)
    left = len(excess) - needed - int(max(GROWTH * needed * (not solved), least))
    left *= left > 2 * LEAST_GROWTH  # A few more entries cost less than a further round.
    bar = np.partition(excess, left - 1)[left - 1] if left > 0 else -np.inf
    inside = excess >= bar if bar > 0 else excess > bar
    return np.flatnonzero(inside), float(np.max(excess, where=~inside, initial=0))
