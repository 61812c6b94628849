"""Where float64 is slow, a solve in float32 comes first. Its answer is only a warm start."""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np

from ..base.arrays import cast, namespace
from ..base.tracing import Traced
from ..prox.spectral import NuclearNorm
from ..results.result import Result
from .plan import has_own_float32
from .read import Inputs
from .warm_start import WarmStart

TOLERANCE = 1e-5


def float32_first(
    solve: Callable[[Inputs], Result], inputs: Inputs, warm: WarmStart | None
) -> WarmStart | None:
    """The start for these inputs: the given one, or one from `solve` in float32 if that pays."""
    if warm is not None or (rough := in_float32(inputs)) is None:
        return warm
    first = solve(rough)
    spent = first.iterations, first.finishing_steps
    return cast(WarmStart(first.solution, first.sigma, first.status, spent), np.float64)


def in_float32(inputs: Inputs) -> Inputs | None:
    """The inputs of that first solve, or None if it is unsafe or would not pay."""
    if not (inputs.profile.slow_float64 and inputs.tol.dtype == np.float64):
        return None
    if inputs.options.accelerator != "auto" or not jax.eval_shape(_gains, inputs).shape[0]:
        return None
    with np.errstate(over="ignore"):  # The first solve then fails, and is dropped.
        rough = cast(inputs, np.float32)
    return dataclasses.replace(
        rough,
        options=dataclasses.replace(rough.options, impatient=True, detect=False),
        tol=namespace(inputs.tol).maximum(rough.tol, np.float32(TOLERANCE)),
        max_iter=namespace(inputs.max_iter).maximum(inputs.max_iter // 2, 1),
        valid=inputs.valid & (inputs.max_iter > 1),
    )


def _gains(inputs: Inputs) -> np.ndarray:
    """A callable is traced in float64, and in float32 a Gram matrix drowns the singular values."""
    form = inputs.model.form()
    parts = jax.tree.leaves(
        (inputs.model, form), lambda node: isinstance(node, Traced | NuclearNorm)
    )
    unsafe = any(isinstance(part, Traced | NuclearNorm) for part in parts)
    return np.zeros(0 if unsafe or has_own_float32(inputs, form) else 1)
