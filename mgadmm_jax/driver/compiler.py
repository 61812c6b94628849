"""Compiler settings for plain calls, where compiling a small problem takes longer than solving it.

XLA takes options only for an outermost program, so a user's own `jit` gets XLA's defaults.
"""

import concurrent.futures
import contextlib
import functools
import itertools
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import numpy as np

from ..base.arrays import x64_is_on
from ..base.device import profile_of
from ..base.pytrees import Tree, full_precision

# With fewer numbers than this, an iteration spends its time between kernels and not in them.
SMALL_DATA = 5000
SMALL_DATA_FOR_ONE_PASS = 100_000
_UNOPTIMISED: dict[str, Any] = {
    "xla_backend_optimization_level": 0,
    "xla_cpu_parallel_codegen_split_count": 1,
    "xla_llvm_disable_expensive_passes": True,
    # Each value that is moved out of a loop is one more kernel.
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion",
}
# Where XLA still has its older code generator, that compiles twice as fast and runs no slower.
_OLDER_GENERATOR = {"xla_cpu_use_fusion_emitters": False}


@functools.cache
def _known_options() -> set[str]:
    """XLA's options come and go between releases. It names the first that it does not know."""
    options, empty = _UNOPTIMISED | _OLDER_GENERATOR, jax.jit(lambda: None).lower()
    while options:
        try:
            empty.compile(options)
            break
        except jax.errors.JaxRuntimeError as error:
            known = {name: value for name, value in options.items() if name not in str(error)}
            options = known if len(known) < len(options) else {}
    return set(options)


@functools.cache
def _jitted(program: Callable[..., Any], quick: bool, small: bool, donated: str | None) -> Any:
    wanted: dict[str, Any] = {**_OLDER_GENERATOR, **(_UNOPTIMISED if small else {})}
    options = {name: value for name, value in wanted.items() if quick and name in _known_options()}
    return jax.jit(full_precision(program), compiler_options=options, donate_argnames=donated)


def size_of(data: Tree) -> int:
    return sum(np.size(leaf) for leaf in jax.tree.leaves(data))


def compiled_for(data: Tree, program: Callable[..., Any], carried: str | None = None) -> Any:
    """`program` under `jit`, with the options that suit a problem of this much data.

    A program that iterates names its `carried` argument, whose memory it may reuse.
    """
    small = size_of(data) < (SMALL_DATA if carried else SMALL_DATA_FOR_ONE_PASS)
    return _jitted(program, profile_of(data).quick_compiler, small, carried)


@functools.lru_cache(maxsize=1024)
def _sightings(signature: Hashable) -> Iterator[int]:
    return itertools.count()


def is_new(arguments: Tree) -> bool:
    """Whether these shapes, on JAX's default device, are seen for the first time."""
    leaves, structure = jax.tree.flatten(arguments)
    if any(getattr(leaf, "committed", False) for leaf in leaves):
        return False
    return next(_sightings((structure, *((leaf.shape, leaf.dtype) for leaf in leaves)))) == 0


@contextlib.contextmanager
def in_background(lowered: jax.stages.Lowered) -> Iterator[None]:
    """Compile in another thread until the block ends. A later call finds it in JAX's cache."""
    x64 = x64_is_on()

    def compile_it() -> None:
        with jax.enable_x64(
            x64
        ):  # The setting is the thread's own, and is part of the cache's key.
            lowered.compile()

    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        pool.submit(compile_it)  # An error will be met again by that call.
        yield
