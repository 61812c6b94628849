"""Where float64 is slow, a solve in float32 comes first. Its answer is only a warm start."""

import dataclasses
from typing import Any

import jax
import numpy as np

from ..base.arrays import namespace
from ..base.pytrees import Data, Tree
from ..base.tracing import Traced
from ..prox.spectral import NuclearNorm
from .plan import has_own_float32
from .read import Job
from .warm_start import WarmStart

TOLERANCE = 1e-5


def in_float32(job: Job) -> Job | None:
    """The job for that first solve, or None if it is unsafe or would not pay."""
    if not (job.profile.slow_float64 and job.tol.dtype == np.float64):
        return None
    if job.options.accelerator != "auto" or not jax.eval_shape(_gains, job).shape[0]:
        return None
    rough = _cast(job, np.float32)
    return dataclasses.replace(
        rough,
        options=dataclasses.replace(rough.options, impatient=True, detect=False),
        tol=namespace(job.tol).maximum(rough.tol, np.float32(TOLERANCE)),
        max_iter=namespace(job.max_iter).maximum(job.max_iter // 2, 1),
        valid=job.valid & (job.max_iter > 1),
    )


def _gains(job: Job) -> np.ndarray:
    """A callable is traced in float64, and in float32 a Gram matrix drowns the singular values."""
    form = job.model.form()
    parts = jax.tree.leaves((job.model, form), lambda node: isinstance(node, Traced | NuclearNorm))
    unsafe = any(isinstance(part, Traced | NuclearNorm) for part in parts)
    return np.zeros(0 if unsafe or has_own_float32(job, form) else 1)


def handed_over(
    job: Job, solution: Any, sigma: Data, status: Data, spent: Data
) -> tuple[Job, WarmStart]:
    """The job and the start for the rest of the run."""
    warm = WarmStart(_cast(solution, np.float64), sigma.astype(np.float64), status)
    return dataclasses.replace(job, max_iter=job.max_iter - spent), warm


def _cast(tree: Tree, dtype: type) -> Tree:
    def cast(leaf: Data) -> Data:
        kind = np.promote_types(dtype, np.complex64) if leaf.dtype.kind == "c" else dtype
        with np.errstate(over="ignore"):  # The first solve then fails, and is dropped.
            return leaf.astype(kind) if leaf.dtype.kind in "fc" else leaf

    return jax.tree.map(cast, tree)
