"""A plain call that repeats an earlier one with new vectors and a warm start, as a controller's do.

Python takes ten times longer over a small solve than the solve itself. So here one program reads
the vectors, follows the schedule and concludes. If it does not end with SOLVED, the call starts
again in the usual way, which gives any error or warning.
"""

import dataclasses
import functools
import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..base.forks import is_forked
from ..base.pytrees import Array, Shape, Tree, pytree, static
from ..base.reader import Reader
from ..base.recent import real_on_host
from ..interpreter.programs import Runner
from ..results.result import Result
from ..results.status import Status
from .conclude import plain_result
from .loop import solve_whole
from .plan import Call, make_plan
from .read import Inputs, default_tolerance, read_limits
from .run import first_run
from .setups import KnownMatrices
from .warm_start import WarmStart

# So many warm starts go the usual way, before a loop is taken for granted.
FIRST_CALLS = 2
# One program cannot be interrupted, so its steps are limited in number and in cost.
MOST_STEPS = 2000
LARGEST_COST = 1e6


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Layout:
    """How a pytree lies in one vector, since each argument and each result of a call costs time."""

    structure: Any
    shapes: tuple[Shape, ...]

    @functools.cached_property
    def _places(self) -> list[tuple[slice | int, Shape]]:
        ends = itertools.accumulate(map(math.prod, self.shapes), initial=0)
        spans = zip(itertools.pairwise(ends), self.shapes, strict=True)
        return [(slice(*span) if shape else span[0], shape) for span, shape in spans]

    def unpacked(self, packed: Array | np.ndarray) -> list[Array | np.ndarray]:
        return [
            packed[at].reshape(shape) if shape[1:] else packed[at] for at, shape in self._places
        ]


@pytree
class _PackedResult:
    numbers: Array
    layout: _Layout
    dtypes: tuple[np.dtype, ...] = static()

    @classmethod
    def of(cls, result: Result) -> "_PackedResult":
        leaves, structure = jax.tree.flatten(result)
        numbers = jnp.concatenate([jnp.ravel(leaf).astype(result.sigma.dtype) for leaf in leaves])
        layout = _Layout(structure, tuple(map(np.shape, leaves)))
        return cls(numbers, layout, tuple(np.dtype(leaf.dtype) for leaf in leaves))

    def in_numpy(self) -> Result:
        pairs = zip(self.layout.unpacked(np.array(self.numbers)), self.dtypes, strict=True)
        return self.layout.structure.unflatten([kind.type(leaf) for leaf, kind in pairs])


def solve_again(
    known: KnownMatrices, vectors: Tree, limits: tuple, init: Any, compile: bool | None
) -> Result | None:
    """The result for these vectors, `tol` and `max_iter`. None if it must go the usual way."""
    known.calls += 1
    request, in_a_loop = known.request, known.calls > FIRST_CALLS
    wanted = compile is True or (
        compile is None and in_a_loop and request.inputs.profile.interprets
    )
    if not (wanted and isinstance(init, Result)) or np.ndim(init.status) or is_forked():
        return None
    warm = WarmStart(init.solution, init.sigma, init.status)
    leaves, structure = jax.tree.flatten((vectors, warm, *limits))
    arrays = [array for array in map(real_on_host, leaves) if array is not None]
    with request.precision(), np.errstate(over="ignore"):
        if len(arrays) < len(leaves) or known.plan is None or known.plan.cost > LARGEST_COST:
            return None
        packed = np.concatenate(arrays, axis=None, dtype=request.dtype)
        layout = _Layout(structure, tuple(array.shape for array in arrays))
        compiled = known.programs.get(layout)
        found = compiled(packed) if compiled else _by_runner(known, layout, packed, compile)
    result = found.in_numpy() if request.returns_numpy else found
    return result if int(result.status) == Status.SOLVED else None


def _by_runner(
    known: KnownMatrices, layout: _Layout, packed: np.ndarray, compile: bool | None
) -> Any:
    request = known.request
    runner = Runner(known.prepared(request.inputs), layout, compile=compile)
    program: Any = _packed_result if request.returns_numpy else _result
    found = runner(program, packed)
    if runner.ran_compiled:
        known.programs[layout] = runner.compiled(program, packed)
    return found if request.returns_numpy else request.returned(found)


def _result(shared: Inputs, layout: _Layout, packed: Array) -> Result:
    vectors, warm, tol, max_iter = layout.structure.unflatten(layout.unpacked(packed))
    reader = Reader(shared.profile, transformed=True)
    model = shared.model.with_vectors(reader, vectors)
    limits = read_limits(reader, default_tolerance(packed.dtype) if tol is None else tol, max_iter)
    model, tol, max_iter = reader.cast((model, *limits), packed.dtype)
    inputs = dataclasses.replace(
        shared, model=model, tol=tol, max_iter=max_iter, valid=reader.valid
    )
    plan, run = make_plan(inputs, Call.WARM), first_run(inputs, warm)
    return plain_result(inputs, solve_whole(inputs, plan, run, MOST_STEPS, is_warm=True))


def _packed_result(*arguments: Tree) -> _PackedResult:
    return _PackedResult.of(_result(*arguments))
