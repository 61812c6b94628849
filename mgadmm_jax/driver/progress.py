"""The scalars that describe how far a run has come."""

import jax.numpy as jnp
import numpy as np

from ..base.loops import Count, Flag, Real, Scalars
from ..base.pytrees import Array, pytree
from ..results.status import AWAITING_TEST, RUNNING, Status


@pytree
class Errors(Scalars):
    """How far a point is from a solution."""

    primal: Real  # the relative residuals on the user's data
    dual: Real
    gap: Real
    scaled: Real  # the larger residual of the scaled problem
    worst: Real  # of all tests: the number that must not exceed the tolerance

    @classmethod
    def unknown(cls, dtype: np.dtype) -> "Errors":
        """The errors of a point that has not been checked."""
        return cls(*[jnp.full((), jnp.inf, dtype)] * 5)


@pytree
class Progress(Scalars):
    """The record of one problem. In a batch, each member has its own."""

    status: Count
    errors: Errors  # of the current point
    sigma: Real
    best_error: Real  # the worst error, when it last halved
    halved_at: Count  # the iteration of that
    iterations: Count
    checks: Count
    met_nan: Flag
    finishing_steps: Count
    attempts: Count  # of the finishers
    next_attempt: Count  # the iteration before which there is none
    in_attempt: Flag
    in_decrement_test: Flag  # whether the attempt began as that
    refutations: Count  # the points that have passed, and then failed the decrement test
    suspect: Flag  # whether its drift is to be tested for a certificate
    no_minimiser: Flag

    @classmethod
    def at_start(cls, valid: Array, sigma: Array) -> "Progress":
        """The record before the first step. `sigma` is that of a warm start, or NaN."""
        return cls.zeros(sigma.dtype).replace(
            status=jnp.where(valid, RUNNING, np.int32(Status.INVALID_INPUT)),
            errors=Errors.unknown(sigma.dtype),
            sigma=sigma,
            best_error=np.inf,
        )

    @property
    def running(self) -> Array:
        return self.status == RUNNING

    @property
    def awaiting_test(self) -> Array:
        """Whether the residuals pass, and the decrement test is still to come."""
        return self.status == AWAITING_TEST

    @property
    def logged(self) -> tuple[Array, Array, Array]:
        """What the history and the display show."""
        return self.errors.primal, self.errors.dual, self.sigma
