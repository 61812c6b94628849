"""The search for a certificate. Without a solution, the iterates drift along one."""

import jax
import jax.numpy as jnp
import optax

from ..admm.storage import restored
from ..base.pytrees import select
from ..newton.standard import Standard
from ..results.certificates import find_ray
from ..results.criteria import decide
from ..results.status import Status
from .plan import Plan
from .read import Inputs
from .run import ADMM, Run

_find_ray = jax.jit(find_ray)  # so that the programs of a plain call share one trace


def find_certificate(inputs: Inputs, plan: Plan, run: Run) -> Run:
    """Test the drift of each `suspect`: a finisher's last step, or (17) since the last search."""
    if not plan.detect:
        return run
    form, progress, phase = plan.setup.form(inputs.model), run.progress, run.agenda.phase
    here, zero = form.ray_like(run.state.coordinates), jnp.zeros_like(progress.sigma)
    trial = optax.tree.sub(here, run.ray), (zero, zero)
    for number, memory in enumerate(run.finishers, 1):
        if memory is not None and memory.drift is not None:
            drift = form.ray_like(Standard.of(form).ray(*memory.drift))
            extent = memory.attempt.primal_extent, memory.attempt.dual_extent
            trial = select(phase == number, (drift, extent), trial)
    proof = _find_ray(form, plan.setup.scaling, restored(form, run.state), *trial)
    claims = proof.infeasible, proof.unbounded
    infeasible, unbounded = claims[::-1] if inputs.model.solved_through_dual else claims
    outcomes = {
        Status.PRIMAL_INFEASIBLE: progress.suspect & infeasible,
        Status.DUAL_INFEASIBLE: progress.suspect & unbounded,
    }
    status = decide(outcomes, progress.status)
    proved = status != progress.status
    anchor = select(progress.suspect & (phase == ADMM), here, run.ray)
    # A certificate ends an attempt, and replaces the mere suspicion that no minimiser exists.
    progress = progress.replace(
        status=status,
        in_attempt=progress.in_attempt & ~proved,
        no_minimiser=progress.no_minimiser & ~proved,
    )
    return run.replace(progress=progress, ray=select(proved, proof.ray, anchor))
