"""A batch that is too large for `vmap`, in chunks."""

import contextlib
import operator
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from ..base.arrays import as_array, is_traced, x64_is_on
from ..base.device import placement_of, profile_of
from ..base.extras import progress_bar
from ..base.pytrees import Tree
from ..driver.diagnosis import warn_unless_solved
from ..driver.methods import Method
from ..driver.read import Request, default_tolerance, read_request
from ..driver.solve import solve
from ..driver.warm_start import blank_start
from ..interpreter.break_even import expecting
from ..problem.model import Model
from ..results.result import Result

# One call takes this many of the chunks that the device works on at once.
CHUNKS_IN_A_CALL = 64
# A member's state and result, in copies of its solution and its data.
COPIES_IN_FLIGHT = 16


def solve_batch(
    build: Callable[[Any], Model],
    data: Tree,
    *,
    method: Method | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    chunk_size: int | None = None,
    verbose: bool = False,
) -> Result:
    """Solve `build(member)` for each member along the first axis of `data`, a pytree of arrays.

    The answers are those of `jax.vmap`, with the members along the first axis of every field. They
    are found `chunk_size` at a time, by default as many as suit the device and its memory. The
    result is on the device of the data, or sharded as that is. `verbose` shows how many have
    finished. The other arguments are those of `solve`.

    >>> import mgadmm_jax as mg
    >>> build = lambda q: mg.models.QP(np.eye(1), q, np.eye(1), [0.0], [1.0])
    >>> solve_batch(build, np.array([[-0.5], [-3.0]])).solution.x.round(3).tolist()
    [[0.5], [1.0]]
    """
    data, count = read_members("data", data)
    if is_traced(data):
        raise ValueError("solve_batch cannot be used under jit, vmap or grad; use jax.vmap there")
    if chunk_size is not None and not (isinstance(chunk_size, int | np.integer) and chunk_size > 0):
        raise ValueError(f"chunk_size must be a positive integer, not {chunk_size!r}")

    def request(member: Tree) -> Request:
        return read_request(build(member), method, tol, max_iter, None)

    def solve_member(member: Tree) -> Result:
        return solve(build(member), method=method, tol=tol, max_iter=max_iter)

    x64, sharding, chunks = x64_is_on(), _sharding_of_members(data), []
    shards = count // sharding.shard_shape((count,))[0] if sharding else 1
    data = jax.device_get(data) if sharding else data
    with jax.enable_x64(x64 or _is_double(build, data)):
        size = min(count, chunk_size or _affordable_chunk(request, data))
        size += -size % shards
        bar = progress_bar(total=count, unit=" problems") if verbose else None
        with bar or contextlib.nullcontext(), expecting(-(-count // size)):
            for first in range(0, count, size):
                # The last chunk is filled up with repeats, so there is one compilation.
                members = np.minimum(np.arange(first, first + size), count - 1)
                part = jax.tree.map(operator.itemgetter(members), data)
                part = jax.device_put(part, sharding) if sharding else part
                chunk = jax.vmap(solve_member)(part)
                chunks.append(jax.device_get(chunk))
                if bar:
                    bar.update(min(size, count - first))
        result = jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *chunks)
        dtype = result.sigma.dtype
        warn_unless_solved(
            result, np.asarray(default_tolerance(dtype) if tol is None else tol, dtype), max_iter
        )
    if dtype == np.float64 and not x64:
        return result
    return jax.device_put(result, sharding or placement_of(chunk))


def _sharding_of_members(data: Tree) -> NamedSharding | None:
    """How the first axis is spread over devices, if it is."""
    for leaf in jax.tree.leaves(data):
        sharding = getattr(leaf, "sharding", None)
        if isinstance(sharding, NamedSharding) and any(sharding.spec[:1]):
            return NamedSharding(sharding.mesh, PartitionSpec(sharding.spec[0]))
    return None


def _affordable_chunk(request: Callable[[Tree], Request], data: Tree) -> int:
    def footprint(member: Tree) -> Tree:
        inputs = request(member).inputs
        return member, blank_start(inputs.model, inputs.tol.dtype)

    shapes = jax.eval_shape(footprint, jax.tree.map(operator.itemgetter(0), data))
    size = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(shapes))
    profile = profile_of(data)
    fitting = profile.workspace // (COPIES_IN_FLIGHT * size)
    return int(np.clip(fitting, 1, CHUNKS_IN_A_CALL * profile.chunk))


def _is_double(build: Callable[[Any], Model], data: Tree) -> bool:
    """The precision rule of a plain call, applied to a member."""
    if any(leaf.dtype == np.float64 for leaf in jax.tree.leaves(data)):
        return True
    member = build(jax.tree.map(lambda leaf: leaf[0], data))
    return any(getattr(leaf, "dtype", None) == np.float64 for leaf in jax.tree.leaves(member))


def read_members(name: str, data: Tree) -> tuple[Tree, int]:
    """The arrays, and the length of their common first axis."""
    data = jax.tree.map(lambda a: as_array(name, a), data, is_leaf=lambda a: isinstance(a, list))
    lengths = {leaf.shape[0] if leaf.ndim else 0 for leaf in jax.tree.leaves(data)}
    if len(lengths) != 1 or 0 in lengths:
        raise ValueError(f"{name} needs arrays with one common, non-empty first axis: {lengths}")
    return data, lengths.pop()
