"""A batch that is too large for `vmap`, in chunks."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from ..base.arrays import is_traced, x64_is_on
from ..base.pytrees import Tree
from ..driver.methods import Method
from ..driver.read import Request, read_request
from ..driver.solve import run, warn_unless_solved
from ..driver.warm_start import WarmStart, uniform_start
from ..problem.model import Model
from ..results.result import Result
from ..results.status import Status
from .members import read_members

DEFAULT_CHUNK = 256
CHUNK_BYTES = 2**28
# A member's state, with the history of its accelerator, in copies of its solution.
COPIES_IN_FLIGHT = 64
FIRST_BUDGET = 100
BUDGET_GROWTH = 4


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
    are found `chunk_size` at a time, by default 256 or fewer if they are large. Each round gives
    the unfinished members more iterations, so a slow one holds up few others. `verbose` shows how
    many have finished. The other arguments are those of `solve`.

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
    x64 = x64_is_on()
    with jax.enable_x64(x64 or _is_double(build, data)):
        seen: list[Request] = []
        first = jax.tree.map(lambda leaf: leaf[:1], data)
        jax.vmap(lambda one: seen.append(read_request(build(one), method, tol, max_iter, None)))(
            first
        )
        job, dtype = seen[0].job, seen[0].dtype
        shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), job.model)
        blank = uniform_start(shapes, None, dtype)
        size = min(count, chunk_size or _affordable_chunk(blank, first))

        def solve_chunk(members: np.ndarray, warm: WarmStart, budget: int) -> Result:
            def one(member: Tree, warm: WarmStart) -> Result:
                return run(read_request(build(member), method, tol, budget, warm), None, False)

            return jax.vmap(one)(jax.tree.map(lambda leaf: leaf[members], data), warm)

        with tqdm(total=count, desc="mgadmm", unit=" problems", disable=not verbose) as bar:
            result = _in_rounds(solve_chunk, blank, count, size, int(job.max_iter), bar)
    warn_unless_solved(result, job.tol)
    return result if dtype == np.float64 and not x64 else jax.device_put(result)


def _is_double(build: Callable[[Any], Model], data: Tree) -> bool:
    """The precision rule of a plain call, applied to a member."""
    if any(leaf.dtype == np.float64 for leaf in jax.tree.leaves(data)):
        return True
    member = build(jax.tree.map(lambda leaf: leaf[0], data))
    return any(getattr(leaf, "dtype", None) == np.float64 for leaf in jax.tree.leaves(member))


def _affordable_chunk(blank: WarmStart, member: Tree) -> int:
    state, own = (sum(leaf.nbytes for leaf in jax.tree.leaves(tree)) for tree in (blank, member))
    return int(np.clip(CHUNK_BYTES // (COPIES_IN_FLIGHT * state + 8 * own), 1, DEFAULT_CHUNK))


def _in_rounds(
    solve_chunk: Callable[..., Result],
    blank: WarmStart,
    count: int,
    size: int,
    limit: int,
    bar: Any,
) -> Result:
    """Every chunk has the same size, filled up with repeats, so there is one compilation."""
    whole: Any = None
    warm = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (count, *leaf.shape)), blank)
    waiting, spent, budget = np.arange(count), 0, FIRST_BUDGET
    while waiting.size and spent < limit:
        # A single chunk has nobody left to hold up.
        budget = limit - spent if waiting.size <= size else min(budget, limit - spent)
        for members in np.split(waiting, range(size, waiting.size, size)):
            filled = np.resize(members, size)
            chunk = solve_chunk(filled, jax.tree.map(lambda a, at=filled: a[at], warm), budget)
            chunk = _delayed(jax.device_get(chunk), spent)
            if whole is None:
                whole = jax.tree.map(lambda a: np.empty((count, *a.shape[1:]), a.dtype), chunk)
            for stored, new in zip(jax.tree.leaves(whole), jax.tree.leaves(chunk), strict=True):
                stored[members] = new[: members.size]
            bar.update(int(np.sum(whole.status[members] != Status.MAX_ITERATIONS)))
        warm = WarmStart(whole.solution, whole.sigma, whole.status)
        spent, budget = spent + budget, BUDGET_GROWTH * budget
        waiting = waiting[whole.iterations[waiting] >= spent]
        waiting = waiting[whole.status[waiting] == Status.MAX_ITERATIONS]
    bar.update(count - bar.n)
    return whole


def _delayed(result: Result, spent: int) -> Result:
    history = dataclasses.replace(result.history, iteration=result.history.iteration + spent)
    return dataclasses.replace(result, iterations=result.iterations + spent, history=history)
