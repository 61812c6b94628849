"""Every choice that depends on the hardware. Nothing else asks which platform it is on."""

import contextlib
import contextvars
import dataclasses
import functools
import math
import re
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

    host_factor: bool  # whether each iteration can afford a solve with the host's sparse factor
    dense_up_to_order: int  # below which a dense inverse beats that call
    newton_up_to_order: int  # of a finisher's dense matrix
    rows_up_to_order: int  # of one that has a row for each row of the data
    launch: float  # the cost of starting a kernel
    multiplication: float  # the cost of one in a product of two matrices
    factorisation: float  # that of a Cholesky factor, over the cube of its order
    eigh: float  # likewise
    host_multiplication: float  # that of one in the host's sparse factorisation
    gather: float  # that of one entry in a sparse product
    cache: int  # the numbers that stay near the processor
    float32_from: int  # the entries of a matrix from which on half the bytes make a product quicker
    serial_solve: int  # the entries of a triangular solve beyond which BLAS wakes threads, or 0
    workspace: int  # the bytes that one helper may take beside the data
    chunk: int  # the most members of a batch to work on at once
    check_every: int  # iterations
    round_trips: bool  # whether each test of a traced loop or branch is a round trip to the host
    slow_float64: bool  # whether its arithmetic is many times slower than that of float32
    interprets: bool  # whether NumPy can stand in for the device
    factorise: bool | None = None  # the user's word on it, which overrides these costs


CPU = Profile(
    host_factor=True,
    dense_up_to_order=250,
    newton_up_to_order=2000,
    rows_up_to_order=3000,
    launch=7000,
    multiplication=0.2,
    factorisation=0.06,
    eigh=0.5,
    host_multiplication=1.5,
    gather=8.0,
    cache=2_000_000,
    float32_from=150_000,
    serial_solve=1000,
    workspace=2**28,
    chunk=32,
    check_every=10,
    round_trips=False,
    slow_float64=False,
    interprets=True,
)
# From an A100's data sheet, and not from a measurement. A real device has its own workspace.
ACCELERATOR = Profile(
    host_factor=False,
    dense_up_to_order=250,
    newton_up_to_order=5000,
    rows_up_to_order=10_000,
    launch=1e6,
    multiplication=0.03,
    factorisation=0.03,
    eigh=0.5,
    host_multiplication=80.0,
    gather=3.0,
    cache=5_000_000,
    float32_from=5_000_000,
    serial_solve=0,
    workspace=2**33,
    chunk=1600,
    check_every=10,
    round_trips=True,
    slow_float64=False,
    interprets=False,
)
GRAPHICS_CARD = dataclasses.replace(ACCELERATOR, slow_float64=True)
_FAST_FLOAT64 = re.compile(r"\b(G?[PV]100|A(30|100|800)|G?H[128]00|G?B[12]00|MI\d+\w*)\b")

# True while a program is traced for the interpreter. JAX's caches keep such traces apart.
tracing_for_numpy = jax.make_user_context(default_value=False)
_assumed: contextvars.ContextVar[Profile | None] = contextvars.ContextVar("profile", default=None)


@contextlib.contextmanager
def assuming(profile: Profile | None) -> Iterator[None]:
    """Plan for this profile whatever the device, so that a CPU can test an accelerator's route."""
    token = _assumed.set(profile)
    try:
        yield
    finally:
        _assumed.reset(token)


def profile_of(data: Tree) -> Profile:
    """The profile of the device that holds the data, or else of JAX's default one."""
    device = next(iter(_placed(data)), None) or _default_device()
    return _assumed.get() or _profile_on(device.platform, device.device_kind)


@functools.cache
def _profile_on(platform: str, kind: str) -> Profile:
    """A device of another process does not show its memory, so a local one stands for it."""
    if platform == "cpu":
        return CPU
    statistics = [device.memory_stats() or {} for device in jax.local_devices(backend=platform)]
    return accelerator_profile(kind, min(own.get("bytes_limit", 0) for own in statistics))


def accelerator_profile(kind: str, memory: int) -> Profile:
    """The profile of the card of this name, on which JAX may allocate so many bytes."""
    # A quarter, down to a power of two: processes that share a problem must agree on its plan.
    workspace = max(2 ** memory.bit_length() // 8, CPU.workspace)
    costs = ACCELERATOR if _FAST_FLOAT64.search(kind) else GRAPHICS_CARD
    return dataclasses.replace(costs, workspace=workspace)


def other_profile(profile: Profile) -> Profile | None:
    """The profile of the other platform, where a traced program may yet run. None if assumed."""
    if _assumed.get():
        return None
    other = CPU
    if profile.host_factor:
        cards = [device for device in jax.devices() if device.platform != "cpu"]
        other = _profile_on(cards[0].platform, cards[0].device_kind) if cards else ACCELERATOR
        if not cards:  # The program is being exported, and cannot call this host.
            other = dataclasses.replace(other, host_multiplication=math.inf)
    return dataclasses.replace(other, factorise=profile.factorise)


def placement_of(data: Tree) -> jax.Device | None:
    """The one device to which the data is committed, if there is one."""
    devices = _placed(data)
    return devices.pop() if len(devices) == 1 else None


def _placed(data: Tree) -> set[jax.Device]:
    arrays = (leaf for leaf in jax.tree.leaves(data) if isinstance(leaf, jax.Array))
    visible = (array for array in arrays if not isinstance(array, jax.core.Tracer))
    return {device for array in visible if array.committed for device in array.devices()}


def on_host(array: jax.Array) -> bool:
    """Whether NumPy can stand in for this array without moving the solve to another device."""
    default = _default_device()
    return default.platform == "cpu" and array.devices() == {default}


def host_or_else(host: Callable[[], T], otherwise: Callable[[], T]) -> T:
    """`host()` on a CPU. Which device runs a traced program is known only when it is lowered."""
    if tracing_for_numpy.value:
        return host()
    return jax.lax.platform_dependent(cpu=host, default=otherwise)


def _default_device() -> jax.Device:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return chosen if hasattr(chosen, "platform") else jax.local_devices(backend=chosen)[0]


def chunk_size(profile: Profile, members: int, data: Tree) -> int:
    """Chunks are of one size. A batch that may be sharded is kept whole."""
    chunks = 1 if any(map(may_be_sharded, jax.tree.leaves(data))) else -(-members // profile.chunk)
    return -(-members // max(chunks, 1))


def may_be_sharded(array: jax.Array) -> bool:
    """A traced array's type shows its mesh. Along automatic axes it does not show the sharding."""
    sharding = jax.typeof(array).sharding
    automatic = any(sharding.mesh.shape[axis] > 1 for axis in sharding.mesh.auto_axes)
    return automatic or any(sharding.spec)
