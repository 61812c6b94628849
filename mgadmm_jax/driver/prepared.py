"""The plan for a model's matrices, which serves every solve that differs only in its vectors.

It is made once, in NumPy, even for a program that is being traced.
"""

import dataclasses

import jax
import numpy as np

from ..base.recent import Recent
from ..interpreter.programs import Runner
from .plan import Plan, make_plan
from .read import Inputs

PLANS = Recent()


def with_prepared_plan(inputs: Inputs) -> Inputs:
    """The inputs as they are, unless the model's matrices are concrete and on the host."""
    model = inputs.model.without_vectors()
    if model is None or not (inputs.options.scale and inputs.profile.interprets):
        return inputs
    settings = np.zeros((), inputs.tol.dtype), np.zeros((), np.int32), np.True_
    bare = Inputs(model, inputs.options, *settings, inputs.profile)
    return dataclasses.replace(inputs, prepared=PLANS(_plan, bare))


def _plan(inputs: Inputs) -> Plan:
    with jax.core.eval_context():  # An enclosing `jit` must not record this.
        return jax.device_get(Runner(inputs, compile=False)(make_plan)).without_idle_doubts()
