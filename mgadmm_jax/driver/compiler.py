"""Compiler settings for plain calls, where compiling a small problem takes longer than solving it.

XLA takes options only for an outermost program, so a user's own `jit` gets XLA's defaults.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..base.device import profile_of
from ..base.pytrees import Tree, full_precision

# With fewer numbers than this, an iteration spends its time between kernels and not in them.
SMALL_DATA = 5000
SMALL_DATA_FOR_ONE_PASS = 100_000
_UNOPTIMISED = {"xla_backend_optimization_level": 0}
# Where XLA still has its older code generator, that compiles twice as fast and runs no slower.
_OLDER_GENERATOR = {"xla_cpu_use_fusion_emitters": False}


@functools.cache
def _is_known(name: str, value: Any) -> bool:
    """XLA's options come and go between releases."""
    try:
        jax.jit(lambda: None).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


@functools.cache
def _jitted(program: Callable[..., Any], quick: bool, small: bool, donated: str | None) -> Any:
    wanted: dict[str, Any] = {**_OLDER_GENERATOR, **(_UNOPTIMISED if small else {})}
    options = {name: value for name, value in wanted.items() if quick and _is_known(name, value)}
    return jax.jit(full_precision(program), compiler_options=options, donate_argnames=donated)


def size_of(data: Tree) -> int:
    return sum(np.size(leaf) for leaf in jax.tree.leaves(data))


def compiled_for(
    data: Tree, program: Callable[..., Any], carried: str | None = None
) -> Callable[..., Any]:
    """`program` under `jit`, with the options that suit a problem of this much data.

    A program that iterates names its `carried` argument, whose memory it may reuse.
    """
    small = size_of(data) < (SMALL_DATA if carried else SMALL_DATA_FOR_ONE_PASS)
    return _jitted(program, profile_of(data).quick_compiler, small, carried)
