"""The search for a certificate. Without a solution, the iterates drift along one."""

import jax
import numpy as np
import optax

from ..admm.storage import restored
from ..base.pytrees import Data, select
from ..problem.model import Coordinates
from ..problem.state import State
from ..results.certificates import find_ray
from ..results.criteria import decide
from ..results.status import Status
from .attempt import NewtonState
from .plan import Plan
from .progress import Progress
from .read import Inputs


def from_admm(
    inputs: Inputs,
    plan: Plan,
    state: State,
    progress: Progress,
    ray: Coordinates,
    anchor: Coordinates,
    wanted: Data,
) -> tuple[Progress, Coordinates, Coordinates]:
    """Tests the drift of (17) since the anchor, and gives the next anchor too."""
    here, zero = inputs.model.form().ray_like(state.coordinates), np.zeros((), state.z.dtype)
    drift = optax.tree.sub(here, anchor)
    status, ray = _tested(inputs, plan, state, progress.status, ray, drift, (zero, zero), wanted)
    return _with_status(progress, status), ray, here


def from_newton(
    inputs: Inputs, plan: Plan, newton: NewtonState, ray: Coordinates
) -> tuple[Progress, Coordinates]:
    """Tests the last step."""
    attempt, progress = newton.attempt, newton.progress
    drift = newton.drift, attempt.extent, attempt.diverging
    status, ray = _tested(inputs, plan, newton.state, progress.status, ray, *drift)
    return _with_status(progress, status), ray


def _with_status(progress: Progress, status: Data) -> Progress:
    """A certificate replaces the mere suspicion that no minimiser exists."""
    unchanged = status == progress.status
    return progress.replace(status=status, no_minimiser=progress.no_minimiser & unchanged)


@jax.jit
def _tested(
    inputs: Inputs,
    plan: Plan,
    state: State,
    status: Data,
    ray: Coordinates,
    drift: Coordinates,
    extent: tuple[Data, Data],
    wanted: Data,
) -> tuple[Data, Coordinates]:
    form = plan.setup.form(inputs.model)
    proof = find_ray(form, plan.setup.scaling, restored(form, state), drift, extent)
    claims = proof.infeasible, proof.unbounded
    infeasible, unbounded = claims[::-1] if inputs.model.solved_through_dual else claims
    outcomes = {
        Status.PRIMAL_INFEASIBLE: wanted & infeasible,
        Status.DUAL_INFEASIBLE: wanted & unbounded,
    }
    found = decide(outcomes, status)
    return found, select(found != status, proof.ray, ray)
