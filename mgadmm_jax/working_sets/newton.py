"""Damped Newton steps on a working set."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from ..admm.residuals import ROUNDING
from ..base.pytrees import epsilon
from ..operators.spreads import FAR_SPREAD
from ..prox.pieces import Pieces
from .design import Design, WorkingSet
from .expansion import Expander, LossExpansion
from .hessians import ByProducts, Factorised, GramMatrix, factorising_pays
from .step import Piece, newton_point

# The share of the Hessian's diagonal that outweighs its rounding, in machine precisions.
LEAST_DAMPING = 100
# A pivot is trusted if it is this many times the damping.
TRUSTED_PIVOT = 100
FIRST_DAMPING = 1e-4
LEAST_ANGLE = 1e4  # between columns that count as different, in machine precisions
# A factorised Hessian is kept until the curvatures have changed by this share on average, unless it
# takes only this many multiplications.
STALE = 0.1
CHEAP_MATRIX = 1e7
# While entries come and go, more may be free than the data can fix. That needs this much.
AMID_CHANGES = 1e-9
LEAST_CURVATURE = 1e-14
SUFFICIENT_DECREASE = 1e-4
SHORTEST_STEP = 1e-12
# A loss that levels off has a minimum here only if the last step moves F x by less than this.
NEAR = 1e-2
# It has none if a step that moves F x by this much can be taken so many times without a rise.
LONG = 0.5
FAR = 1e4
# The steps without a halving of the error after which rough Hessians, and then all, are given up.
ROUGH_PATIENCE = 8
PATIENCE = 60


class Violations(NamedTuple):
    dual: float  # relative, on the user's data
    scaled: float

    @property
    def worst(self) -> float:
        return float(np.maximum(*self))


class StalledError(Exception):
    """These steps lead nowhere, or cannot tell whether a minimiser exists."""


@dataclasses.dataclass
class OrthantNewton:
    """What the steps of all rounds share."""

    design: Design
    expand: Expander
    levels_off: bool  # whether the loss may
    hessian: Factorised | ByProducts | None = None
    sharp: bool = False  # whether the Hessian is factorised in float64, wherever that is affordable
    damping: float = AMID_CHANGES
    exact: bool = False  # whether that may fall to the level of rounding
    best_error: float = np.inf
    idle_steps: int = 0

    def __post_init__(self) -> None:
        # Beside a column far from zero, the intercept's residual hides that column's.
        self._tightening = min(self.design.least_spread / epsilon(self.design) ** FAR_SPREAD, 1)
        self.exact = self._tightening < 1
        self.sharp = self.exact or self.design.samples * len(self.design.sizes) ** 2 < CHEAP_MATRIX

    def begin_round(self) -> None:
        self.best_error, self.idle_steps = np.inf, 0

    def errors(
        self,
        penalty: Pieces,
        x: np.ndarray,
        at: LossExpansion,
        gradient: np.ndarray,
        residual: np.ndarray,
    ) -> Violations:
        """As the general check has them, net of what the last digits of x and F x can change."""
        diagonal = self.hessian.diagonal + penalty.ridge  # type: ignore[union-attr]
        roots, forces = np.sqrt(np.where(diagonal > 0, diagonal, 1)), gradient + penalty.ridge * x
        noise = _noise(at)
        rounding = ROUNDING * epsilon(self.design) * np.sqrt(x @ (diagonal * x) + noise)
        excess = np.maximum(abs(residual) - rounding * roots, 0)
        size = max(_norm(forces / roots), np.sqrt(noise / len(at.slopes))) * self._tightening
        scaled = _norm(excess / roots)
        return Violations(_norm(excess) / (1 + _norm(forces)), scaled / size if scaled else 0)

    def update_hessian(self, on: WorkingSet, at: LossExpansion, afresh: bool = False) -> None:
        floor = max(self.damping, LEAST_CURVATURE) * self.expand.usual
        curvatures = (
            np.maximum(at.curvatures, floor) if at.coupling is None else at.curvatures + floor
        )
        if not factorising_pays(on, self.sharp):
            self.hessian = ByProducts(on, curvatures, at.coupling)
            return
        last = self.hessian.gram if isinstance(self.hessian, Factorised) and not afresh else None
        # A small matrix costs less than a further step would, and a slow step may be its fault.
        cheap = curvatures.size * len(on.entries) ** 2 < CHEAP_MATRIX
        if last and last.is_stale(curvatures, 0 if cheap or self.idle_steps > 1 else STALE):
            last = None
        gram = GramMatrix.of(
            on, curvatures, at.coupling, np.float64 if self.sharp else np.float32, last
        )
        if gram is not last:
            self.hessian = Factorised(gram)

    def aim(
        self,
        on: WorkingSet,
        penalty: Pieces,
        x: np.ndarray,
        at: LossExpansion,
        residual: np.ndarray,
    ) -> tuple[np.ndarray, float]:
        """Newton's point and decrement. A Hessian that fails is made sharper, and then damped."""
        piece = Piece.at(penalty, x, residual)
        while self.damping < 1:
            point, decrement = newton_point(piece, self.hessian, residual, self._damping)  # type: ignore[arg-type]
            if np.isfinite(decrement):
                self.sharp |= isinstance(self.hessian, ByProducts) and not self.hessian.converged
                return point, decrement
            self.sharp, self.damping = True, self._raised() if self.sharp else self.damping
            self.update_hessian(on, at, afresh=True)
        raise StalledError

    def confirms(
        self, on: WorkingSet, at: LossExpansion, image: np.ndarray, negligible: bool
    ) -> bool:
        """The decrement test, for a step to this F x. A Hessian too rough to tell is replaced."""
        hessian = self.hessian
        if not negligible or (self.levels_off and _reach(at, image - at.image) > NEAR):
            return False
        if not isinstance(hessian, Factorised):
            if self._tightening < 1:
                raise StalledError
            return True
        stiff = (
            hessian.gram.curvatures > 2 * at.curvatures + 2 * LEAST_CURVATURE * self.expand.usual
        ).any()
        singular = self.is_singular
        if stiff or (singular and (self.damping or not self.sharp)):
            self.sharp, self.exact, self.damping = self.sharp or singular, True, 0.0
            self.update_hessian(on, at, afresh=True)
            return False
        if singular and self._tightening < 1:
            raise StalledError
        return True

    def undamped_decrement(
        self, on: WorkingSet, penalty: Pieces, at: LossExpansion, step: np.ndarray, slope: float
    ) -> float:
        """Along this step, with the curvature from a product.

        That tells nearly parallel columns from equal ones, which F'F no longer does.
        """
        hessian: Any = self.hessian
        least = (LEAST_ANGLE * epsilon(self.design)) ** 2 * hessian.diagonal + penalty.ridge
        curvature = np.vdot(hessian.gram.curvatures, on.apply(step) ** 2) + step @ (least * step)
        return slope**2 / curvature if curvature > 0 else 0.0

    def has_levelled_off(self, at: LossExpansion, decrement: float, tol: float) -> bool:
        """The loss itself may tend to zero, so the majorizer gives its usual size."""
        return self.levels_off and decrement <= tol * max(at.size, float(self.expand.usual.sum()))

    def recedes(self, on: WorkingSet, at: LossExpansion, ray: np.ndarray, tol: float) -> bool:
        """Whether this step is long, and the loss never rises along it."""
        if not ray.any() or _reach(at, change := on.apply(ray)) < LONG:
            return False
        return bool(self.expand(at.image + FAR * change).value <= at.value + tol * at.size)

    def advanced(
        self,
        penalty: Pieces,
        x: np.ndarray,
        at: LossExpansion,
        point: np.ndarray,
        image: np.ndarray,
        slope: float,
    ) -> tuple[np.ndarray, LossExpansion]:
        """By backtracking from this point, which has this F x, and this slope towards it."""
        cost, length = penalty.value(x), 1.0
        rounding = 8 * epsilon(image) * (at.size + abs(cost) + np.vdot(abs(at.slopes), abs(image)))
        trial, ahead = point, self.expand(image)
        while True:
            gain = at.value + cost - ahead.value - penalty.value(trial)
            if gain >= -SUFFICIENT_DECREASE * length * slope - rounding:
                break
            if (length := length * (0.5 if gain > 4 * length * slope else 0.2)) < SHORTEST_STEP:
                self.damping = self._raised()
                return x, at
            trial = x + length * (point - x)
            ahead = self.expand(at.image + length * (image - at.image))
        if length < 0.1:
            self.damping = self._raised()
        elif length == 1:
            settled = np.array_equal(penalty.pieces_of(x), penalty.pieces_of(trial))
            self.damping = self.damping / 10 * (self.damping > 10 * AMID_CHANGES)
            self.sharp |= settled and self.is_singular
            self.damping = self.damping or AMID_CHANGES * (not (settled and self.exact))
        return trial, ahead

    def note(self, error: float) -> None:
        """The largest violation at each step's point."""
        self.idle_steps += 1
        if error < self.best_error / 2:
            self.best_error, self.idle_steps = error, 0
        if self.idle_steps >= ROUGH_PATIENCE:
            self.sharp = self.exact = True
        if self.idle_steps >= PATIENCE or not np.isfinite(error):
            raise StalledError

    @property
    def is_singular(self) -> bool:
        """Whether the last factor may have missed a direction."""
        hessian = self.hessian
        return (
            isinstance(hessian, Factorised) and hessian.least_pivot < TRUSTED_PIVOT * self._damping
        )

    @property
    def _damping(self) -> float:
        precision = epsilon(
            self.hessian.gram.matrix if isinstance(self.hessian, Factorised) else self.design
        )
        return max(self.damping, LEAST_DAMPING * precision)

    def _raised(self) -> float:
        return max(10 * self.damping, FIRST_DAMPING)


def negligible_decrement(at: LossExpansion, cost: float, tol: float) -> float:
    """Against the misfit and the penalty, since the loss's value may hold any constant."""
    size = min(_noise(at), at.size) + abs(cost)
    return tol * size + (ROUNDING * epsilon(at.image)) ** 2 * np.vdot(at.curvatures, at.image**2)


def _reach(at: LossExpansion, change: np.ndarray) -> float:
    """The largest change in F x. A loss of whole rows ignores what their outputs have in common."""
    return abs(change if at.coupling is None else change - change.mean(1, keepdims=True)).max()


def _noise(at: LossExpansion) -> float:
    """For least squares, the sum of the squared residuals."""
    curvature = at.curvatures.mean()
    return float(np.vdot(at.slopes, at.slopes) / curvature) if curvature > 0 else 0.0


def _norm(vector: np.ndarray) -> float:
    return np.sqrt(vector @ vector)
