"""The state of a solve, which the phases hand to each other."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from ..admm.storage import stored
from ..base.pytrees import Data, pytree
from ..problem.model import Coordinates
from ..problem.state import State, state_at
from ..results.history import Log
from .progress import Progress
from .read import Inputs
from .warm_start import WarmStart, starting_point


@pytree
class Run:
    """Nothing here carries a derivative."""

    state: State  # the last finite point that was checked, as `admm.storage` keeps it
    progress: Progress
    log: Log
    ray: Coordinates | None  # a certificate, once one is found

    def replace(self, **fields: Data) -> "Run":
        return dataclasses.replace(self, **fields)


def first_run(inputs: Inputs, warm: WarmStart | None) -> Run:
    """Before the first step."""
    form = inputs.model.form()
    point, sigma = starting_point(inputs.model, form, warm)
    state = stored(form, state_at(form, *point))
    ray = jax.tree.map(jnp.zeros_like, form.ray_like(state.coordinates))
    return Run(state, Progress.at_start(inputs.valid, sigma), Log.empty(np.dtype(sigma.dtype)), ray)
