"""Every choice that depends on the hardware. Nothing else asks which platform it is on."""

import contextlib
import contextvars
import dataclasses
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax

from .pytrees import Tree

T = TypeVar("T")


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Profile:
    """What things cost on a kind of device.

    The unit of cost is one number read from memory by a matrix-vector product.
    """

    host_factor: bool  # whether the loop can afford to call a sparse factorisation on the host
    dense_up_to_order: int  # below which a dense inverse beats that call
    launch: float  # the cost of starting a kernel
    multiplication: float  # the cost of one in a product of two matrices
    factorisation: float  # that of a Cholesky factor, over the cube of its order
    eigh: float  # likewise
    gather: float  # that of one entry in a sparse product
    cache: int  # the numbers that stay near the processor
    chunk: int  # the most members of a batch to work on at once
    check_every: int  # iterations
    quick_compiler: bool  # whether XLA can trade the speed of a program for a shorter wait


CPU = Profile(
    host_factor=True,
    dense_up_to_order=250,
    launch=7000,
    multiplication=0.2,
    factorisation=0.06,
    eigh=0.5,
    gather=8.0,
    cache=2_000_000,
    chunk=32,
    check_every=10,
    quick_compiler=True,
)
# From an A100's data sheet, and not from a measurement.
ACCELERATOR = Profile(
    host_factor=False,
    dense_up_to_order=250,
    launch=1e6,
    multiplication=0.03,
    factorisation=0.03,
    eigh=0.5,
    gather=3.0,
    cache=5_000_000,
    chunk=4096,
    check_every=10,
    quick_compiler=False,
)

_assumed: contextvars.ContextVar[Profile | None] = contextvars.ContextVar("profile", default=None)


@contextlib.contextmanager
def assuming(profile: Profile) -> Iterator[None]:
    """Plan for this profile whatever the device, so that a CPU can test an accelerator's route."""
    token = _assumed.set(profile)
    try:
        yield
    finally:
        _assumed.reset(token)


def profile_of(data: Tree) -> Profile:
    """That of the device where the data has been placed, or else of JAX's default one."""
    platforms = {
        device.platform
        for leaf in jax.tree.leaves(data)
        if isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer) and leaf.committed
        for device in leaf.devices()
    }
    return _assumed.get() or (
        CPU if (platforms or {_default_platform()}) == {"cpu"} else ACCELERATOR
    )


def on_host(array: jax.Array) -> bool:
    """Whether NumPy can stand in for this array without moving the solve to another device."""
    return _default_platform() == "cpu" and array.devices() == {jax.local_devices(backend="cpu")[0]}


def host_or_else(host: Callable[[], T], otherwise: Callable[[], T]) -> T:
    """`host()` on a CPU. Which device runs a traced program is known only when it is lowered."""
    return jax.lax.platform_dependent(cpu=host, default=otherwise)


def _default_platform() -> str:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return getattr(chosen, "platform", chosen) or jax.default_backend()


def chunk_size(profile: Profile, members: int) -> int:
    """Chunks are of one size. A batch that may be sharded is kept whole."""
    chunks = 1 if may_be_sharded() else -(-members // profile.chunk)
    return -(-members // max(chunks, 1))


def may_be_sharded() -> bool:
    """A traced array does not show its sharding, so any may be, if there are several devices."""
    return jax.device_count() > 1
