"""What the driver asks of a method that takes over from (17)."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp

from ..base.pytrees import Array, Data, ratio
from ..base.reductions import squares, sums
from ..problem.state import State
from .standard import Standard, Units

CHEAP_ATTEMPT = 300  # iterations


@dataclasses.dataclass(frozen=True)
class Setting:
    """The problem, and where the solve stands."""

    problem: Standard
    units: Units
    hessian: Array | None  # if it is constant and dense
    error: Array  # of the best point so far, in the scaled problem
    sigma: Array
    unit: Array  # the size of the cost's gradient at the cold start
    tol: Array
    error_at: Callable[[State], Array]  # what a check holds against the tolerance
    iterations_left: Array
    attempts: Array  # the earlier ones, of all finishers
    wanted: Data  # in a batch, whether this member takes part
    testing: Data = None  # whether the attempt is the decrement test; None if it cannot be
    collinear: Data = None  # whether a factor alone is likely to miss a direction


class Descent(NamedTuple):
    """What the decrement test needs to know of a step."""

    objective: Array  # after it
    decrement: Array  # squared
    size: Array  # of the full step, in the scaled problem
    length: Array  # the multiple of it that was taken
    levels_off: Array  # whether the slope vanished far more slowly than a quadratic's
    settled: Array  # whether the active set has stayed as it was

    @property
    def gain(self) -> Array:
        """In the objective, about."""
        return self.decrement * self.length / 2


@dataclasses.dataclass(frozen=True)
class Proposal:
    """What a step has led to. The driver judges the point, and alone decides a status."""

    iterate: Any  # the method's state
    state: State
    patience: Data  # the steps without progress after which the attempt ends
    progressed: Data = False  # in a way that the point's error does not show
    failed: Data = False
    drift: tuple[Array, Array] | None = None  # of u and z: a ray, if there is no solution
    extent: tuple[Data, Data] = 0.0, 0.0  # of the scaled u and z, all of which a ray must rule out
    diverging: Data = False  # whether that is worth a pause and a test
    iterations: Data = 0  # the steps of (17) that it took
    descent: Descent | None = None


class Finisher(abc.ABC):
    """A method whose steps each cost a factorisation. Costs count in iterations of (17)."""

    step_cost: int
    cost: int  # expected, of a whole attempt
    wait: int  # the iterations that must have gone by
    overdue = 2  # A run that has taken this many times the cost gets it, whatever the forecast.
    polishing_cost = 0  # of a first attempt from a warm start, if that may come early

    @abc.abstractmethod
    def start(self, setting: Setting, point: tuple[Array, Array, Array]) -> Any:
        """The method's state at this u, y and z."""

    def resume(self, setting: Setting, iterate: Any, diverging: Array) -> Any:
        """The state after a pause. In a batch, the pause may be for another member."""
        return iterate

    @abc.abstractmethod
    def step(self, setting: Setting, iterate: Any) -> Proposal:
        """One factorisation, and what is done with it."""


def wait_before(cost: int) -> int:
    """An early forecast is rough, so a costly attempt waits until (17) has cost nearly as much."""
    return max(cost // 10, 2 * (cost - CHEAP_ATTEMPT) // 3)


def natural_penalties(
    units: Units, y: Array, z: Array, u: Array, B: Data, unit: Data
) -> tuple[Array, Array]:
    """The size of the multipliers over that of the point, and the same but above f's curvature.

    Unlike the last sigma of (17), these stay moderate when no row or every row is active.
    """
    dual, primal, extent = sums(
        squares(z, 1 / units.rows), squares(B * y, units.rows), squares(u, units.columns)
    )
    dual += jnp.where(units.balance > 0, 0, unit**2)
    found = jnp.sqrt(ratio(dual, jnp.maximum(primal, extent)))
    above = jnp.maximum(found, units.balance)
    return found, jnp.where(above > 0, above, 1)
