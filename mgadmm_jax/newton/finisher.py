"""What the driver asks of a method that takes over from (17)."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from ..base.loops import Count, Flag, Real, Scalars
from ..base.pytrees import Array, pytree, ratio
from ..base.reductions import squares, sums
from ..problem.state import State
from .standard import Standard, Units

CHEAP_ATTEMPT = 300  # iterations


@dataclasses.dataclass(frozen=True)
class Context:
    """The problem, and where the solve stands."""

    problem: Standard
    units: Units
    hessian: Array | None  # if it is constant and dense, and the data lacks it
    error: Array  # of the best point so far, in the scaled problem
    sigma: Array
    unit: Array  # the size of the cost's gradient at the cold start
    tol: Array
    error_at: Callable[[State], Array]  # what a check holds against the tolerance
    iterations_left: Array
    attempts: Array  # the earlier ones, of all finishers
    active: Array  # in a batch, whether this member takes part
    suspect: Array  # whether the last step has set off a search for a certificate
    decrement_test: Array | None  # whether the attempt is that test; None if it cannot be
    collinear: Array | None  # whether a factor alone is likely to miss a direction


@pytree
class Descent(Scalars):
    """What the decrement test needs to know of a step."""

    objective: Real  # after it
    decrement: Real  # squared
    size: Real  # of the full step, in the scaled problem
    length: Real  # the multiple of it that was taken
    levels_off: Flag  # whether the slope vanished far more slowly than a quadratic's
    settled: Flag  # whether the active set has stayed as it was

    @property
    def gain(self) -> Array:
        """The fall in the objective, about."""
        return self.decrement * self.length / 2


@pytree
class Report(Scalars):
    """What a finisher says of its step. The driver judges the point, and alone decides a status."""

    patience: Count  # the steps without progress after which the attempt ends
    progressed: Flag  # in a way that the point's error does not show
    failed: Flag
    diverging: Flag  # whether the drift is worth a search for a certificate
    # The sizes of the scaled u and z. A certificate must rule out every point up to them.
    primal_extent: Real
    dual_extent: Real
    iterations: Count  # the steps of (17) that it took
    descent: Descent


@dataclasses.dataclass(frozen=True)
class Proposal:
    """What a finisher's step has led to."""

    iterate: Any  # the method's own state
    state: State
    report: Report
    drift: tuple[Array, Array] | None = None  # of u and z: a ray, if there is no solution


class Finisher(abc.ABC):
    """A method whose steps each cost a factorisation. Costs count in iterations of (17)."""

    step_cost: int
    cost: int  # expected, of a whole attempt
    wait: int  # the iterations that must have gone by
    overdue = 2  # A run that has taken this many times the cost gets it, whatever the forecast.
    polishing_cost = 0  # of a first attempt from a warm start, if that may come early
    drifts = True  # whether its proposals have a drift

    @abc.abstractmethod
    def start(self, context: Context, point: tuple[Array, Array, Array]) -> Any:
        """The method's own state at this u, y and z."""

    @abc.abstractmethod
    def step(self, context: Context, iterate: Any) -> Proposal:
        """One factorisation, and what is done with it."""


def wait_before(cost: int) -> int:
    """An early forecast is rough, so a costly attempt waits until (17) has cost nearly as much."""
    return max(cost // 10, 2 * (cost - CHEAP_ATTEMPT) // 3)


def natural_penalties(
    units: Units, y: Array, z: Array, u: Array, B: Array, unit: Array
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
