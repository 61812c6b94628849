"""A plain call that repeats an earlier one with new vectors and a warm start, as a controller's do.

Python takes ten times longer over a small solve than the solve itself. So here one program reads
the vectors, follows the schedule and concludes. If it does not end with SOLVED, the call starts
again in the usual way, which gives any error or warning.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..base.arrays import x64_is_on
from ..base.batching import is_staged
from ..base.device import profile_of
from ..base.forks import is_forked
from ..base.pytrees import Array, Data, Shape, Tree, pytree, static
from ..base.reader import Reader
from ..base.recent import Recent, kind_of, real_on_host
from ..interpreter.programs import Runner
from ..problem.model import Model
from ..results.result import Result
from ..results.status import Status
from .conclude import in_users_terms, result_of
from .control import TracedControl
from .plan import Call, make_plan
from .prepared import with_prepared_plan
from .read import Inputs, read_request
from .run import first_run
from .schedule import solve_run
from .warm_start import WarmStart

# So many warm starts of one shape go the usual way, before a loop is taken for granted.
FIRST_CALLS = 2
# A loop of this many is compiled at the latest, since its user waits for each step.
LONG_LOOP = 100
# One program cannot be interrupted, so its iterations are limited in number and in cost.
MOST_ITERATIONS = np.int32(2000)
LARGEST_COST = 1e6

REPEATERS = Recent()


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

    def unpacked(self, packed: Data) -> list[Data]:
        return [
            packed[at].reshape(shape) if shape[1:] else packed[at] for at, shape in self._places
        ]


@jax.tree_util.register_static
class _Kinds(tuple):
    """All else that decides how the vectors are read."""


@pytree
class _PackedResult:
    numbers: Data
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


@functools.lru_cache(maxsize=64)
def counter_of(shapes: Hashable) -> Iterator[int]:
    """It counts the warm starts of one shape."""
    return itertools.count(1)


class _Repeater:
    """For calls that have the same matrices and settings."""

    def __init__(self, arguments: tuple, layout: _Layout) -> None:
        self._request = request = read_request(*arguments)
        self._compiled: Callable[[np.ndarray], Any] | None = None
        with request.precision():
            inputs = with_prepared_plan(request.inputs)
            self.applies = inputs.prepared is not None and inputs.prepared.cost <= LARGEST_COST
            if self.applies:
                self._runner = Runner(jax.tree.map(np.array, inputs), layout)
                self._calls = counter_of(self._runner.shapes)

    def __call__(self, arrays: list[np.ndarray], compile: bool | None) -> Result | None:
        if (calls := next(self._calls)) <= FIRST_CALLS and not compile:
            return None
        request, compile = self._request, calls >= LONG_LOOP or compile
        with request.precision(), np.errstate(over="ignore"):
            packed = np.concatenate(arrays, axis=None, dtype=request.dtype)
            found = self._compiled(packed) if self._compiled else self._by_runner(packed, compile)
        result = found.in_numpy() if request.returns_numpy else found
        return result if int(result.status) == Status.SOLVED else None

    def _by_runner(self, packed: np.ndarray, compile: bool | None) -> Any:
        request, runner = self._request, self._runner.for_another_call(compile)
        program: Any = _packed_result if request.returns_numpy else _result
        found = runner(program, packed)
        if runner.ran_compiled:
            self._compiled = runner.compiled(program, packed)
        return found if request.returns_numpy else request.returned(found)


def solve_again(
    problem: Any, method: Any, tol: Data, max_iter: Data, init: Any, compile: bool | None
) -> Result | None:
    """None if the call must go the usual way."""
    may_compile = compile is None or compile is True
    if not (isinstance(problem, Model) and isinstance(init, Result) and may_compile):
        return None
    if is_staged() or is_forked() or (parts := problem.fixed_and_vectors()) is None:
        return None
    leaves, structure = jax.tree.flatten(
        (parts[1], WarmStart(init.solution, init.sigma, init.status))
    )
    arrays = [array for array in map(real_on_host, leaves) if array is not None]
    if len(arrays) < len(leaves):
        return None
    kinds = _Kinds((*map(kind_of, jax.tree.leaves(parts[1])), type(problem), x64_is_on()))
    layout = _Layout(structure, tuple(array.shape for array in arrays))

    def make(*_: Tree) -> _Repeater:
        return _Repeater((problem, method, tol, max_iter, init), layout)

    repeater = REPEATERS(make, parts[0], method, tol, max_iter, layout, kinds, profile_of(()))
    return repeater(arrays, compile) if repeater and repeater.applies else None


def _result(shared: Inputs, layout: _Layout, packed: Array) -> Result:
    vectors, warm = layout.structure.unflatten(layout.unpacked(packed))
    reader = Reader(shared.profile, transformed=True)
    model = reader.cast(shared.model.with_vectors(reader, vectors), packed.dtype)
    inputs = dataclasses.replace(shared, model=model, valid=reader.valid)
    control = TracedControl(inputs, make_plan(inputs, Call.WARM), verbose=False)
    run = solve_run(control, first_run(inputs, warm), MOST_ITERATIONS, is_warm=True)
    return result_of(run, *in_users_terms(inputs, run.state, run.ray))


def _packed_result(*arguments: Tree) -> _PackedResult:
    return _PackedResult.of(_result(*arguments))
