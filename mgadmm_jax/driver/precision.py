"""Where float64 is slow, a solve in float32 comes first. Its answer is only a warm start."""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np

from ..admm.storage import read_off
from ..base.arrays import namespace
from ..base.pytrees import Data, Tree
from ..base.tracing import Traced
from ..prox.spectral import NuclearNorm
from ..results.history import Log
from .plan import has_own_float32
from .read import Inputs
from .run import Run
from .warm_start import WarmStart

TOLERANCE = 1e-5


def float32_first(
    solve: Callable[[Inputs, WarmStart | None], Run], inputs: Inputs, warm: WarmStart | None
) -> Run:
    """`solve(inputs, warm)`, with the iterations of that first solve counted in."""
    if warm is not None or (rough := in_float32(inputs)) is None:
        return solve(inputs, warm)
    first = solve(rough, None)
    solution, spent = read_off(rough.model, first.state)[0], first.progress.iterations
    warm = _cast(WarmStart(solution, first.progress.sigma, first.progress.status), np.float64)
    last = solve(dataclasses.replace(inputs, max_iter=inputs.max_iter - spent), warm)
    log = Log(last.log.iterations + spent * (last.log.iterations > 0), last.log.values)
    progress = last.progress.replace(
        iterations=spent + last.progress.iterations,
        finishing_steps=first.progress.finishing_steps + last.progress.finishing_steps,
    )
    return last.replace(progress=progress, log=log)


def in_float32(inputs: Inputs) -> Inputs | None:
    """The inputs of that first solve, or None if it is unsafe or would not pay."""
    if not (inputs.profile.slow_float64 and inputs.tol.dtype == np.float64):
        return None
    if inputs.options.accelerator != "auto" or not jax.eval_shape(_gains, inputs).shape[0]:
        return None
    rough = _cast(inputs, np.float32)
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


def _cast(tree: Tree, dtype: type) -> Tree:
    def cast(leaf: Data) -> Data:
        kind = np.promote_types(dtype, np.complex64) if leaf.dtype.kind == "c" else dtype
        with np.errstate(over="ignore"):  # The first solve then fails, and is dropped.
            return leaf.astype(kind) if leaf.dtype.kind in "fc" else leaf

    return jax.tree.map(cast, tree)
