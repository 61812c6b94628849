"""Running a JAX function in NumPy until compiling it would pay, and compiled from then on."""

import collections
import contextlib
import contextvars
import functools
import gc
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np

from ..base.arrays import is_traced, new_view, x64_is_on
from ..base.batching import is_staged
from ..base.device import on_host, placement_of, profile_of, tracing_for_numpy
from ..base.forks import is_forked, require_a_compiler
from ..base.pytrees import Data, Tree, full_precision
from ..base.remembered import remembered
from .break_even import cost_of_compiling, current_call
from .rules import NoRuleError
from .walk import Tally, TooSlowError, Walker, stop_if_abandoned, work_limit

T = TypeVar("T")

# More numbers than this are compiled for at once: NumPy's temporary copies would cost memory.
LARGEST_INTERPRETED = 6_000_000
# Smaller arrays are cheaper to pass to each compiled call than to move to a CPU once.
SMALLEST_MOVED = 4096
# The cache forgets the least recently used programs beyond this weight, which is about in MB.
CACHE_WEIGHT = 330.0
WEIGHT_OF_A_STEP = 0.003
WEIGHT_OF_COMPILED = 4.0
# XLA's older emitters compile a third faster, to code that is as fast. Later releases lack them.
COMPILER_OPTIONS = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}


@contextlib.contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """Tracing makes many objects that stay, which would set off passes over all of the heap."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


class _Program:
    """A function for one structure of its arguments. It takes and gives lists of arrays."""

    def __init__(self, function: Callable[..., Any], structures: tuple, types: tuple) -> None:
        self.returns: Any = None
        self.tally, self.is_compiled = Tally(), False
        self._types = [[jax.ShapeDtypeStruct(*kind) for kind in group] for group in types]
        self._function, self._structures = full_precision(function), structures

    def _flat(self, *groups: list[Data]) -> list[Data]:
        trees = map(jax.tree.unflatten, self._structures, groups)
        leaves, self.returns = jax.tree.flatten(self._function(*(a for t in trees for a in t)))
        return leaves

    @functools.cached_property
    def walker(self) -> Walker | None:
        """The interpreted program, or None if the interpreter lacks a rule."""
        with _without_garbage_collection():
            with tracing_for_numpy(True):
                jaxpr = jax.make_jaxpr(lambda *groups: self._flat(*groups))(*self._types)
            try:
                return Walker(jaxpr, self.tally)
            except (NoRuleError, AttributeError, KeyError):  # A new JAX may rename what we read.
                return None

    @functools.cached_property
    def compiled(self) -> tuple[Any, Any]:
        """The second may reuse the memory of the carried value."""

        def flat(*groups: list[Data]) -> list[Data]:
            # A weak type in a result would make a new program of whatever takes it.
            return [jax.numpy.asarray(a, jax.typeof(a).dtype) for a in self._flat(*groups)]

        flat.__name__ = getattr(self._function, "__name__", "program")
        jit = functools.partial(jax.jit, flat, compiler_options=COMPILER_OPTIONS)
        return jit(), jit(donate_argnums=1)

    @property
    def weight(self) -> float:
        return 0.1 + WEIGHT_OF_A_STEP * self.tally.steps + WEIGHT_OF_COMPILED * self.is_compiled


class _Cache:
    """JAX frees a program's memory when the function that it was made from is gone."""

    def __init__(self) -> None:
        self._programs: collections.OrderedDict[Hashable, _Program] = collections.OrderedDict()
        self._lock = threading.Lock()

    def program(self, function: Callable[..., Any], structures: tuple, types: tuple) -> _Program:
        key = function, structures, types, x64_is_on()
        with self._lock:
            program = self._programs.pop(key, None)
            if program is None:
                program, excess = _Program(function, structures, types), -CACHE_WEIGHT
                excess += sum(known.weight for known in self._programs.values())
                while excess > 0 and self._programs:
                    excess -= self._programs.popitem(last=False)[1].weight
            self._programs[key] = program
        return program

    def clear(self) -> None:
        with self._lock:
            self._programs.clear()


CACHE = _Cache()


class Runner:
    """Calls functions whose first arguments are these, concrete, `data`.

    `compile` is True to compile always, False to interpret whatever can be, or None to choose.
    """

    def __init__(self, *data: Tree, compile: bool | None = None) -> None:
        self._data = data
        self._leaves, self._structure, self._types = _flattened(data)
        self._moved: dict[int, jax.Array] = {}  # by the leaf's place
        self._programs: dict[tuple, _Program] = {}
        self._reachable = in_numpys_reach(self._leaves)
        large = sum(leaf.size for leaf in self._leaves) > LARGEST_INTERPRETED
        self._choice = self._compile = compile
        if not self._reachable or (large and compile is None):
            self._compile = True
        if is_forked() and self._reachable:
            self._compile = bool(compile)
        self._call = current_call()
        self.ran_compiled = False  # in the last call

    def extended(self, *more: Tree) -> "Runner":
        """A runner with more data. What has been moved to the device is not moved again."""
        runner = Runner(*self._data, *more, compile=self._choice)
        runner._moved = self._moved
        return runner

    def __call__(
        self,
        function: Callable[..., T],
        *arguments: Tree,
        donate: bool = False,
        ahead: float = 0.0,
        seconds: float = np.inf,
        whole: bool = False,
    ) -> T:
        """`function(*data, *arguments)`. With `donate`, the first of `arguments` is used up.

        `ahead` is the work that the caller expects of this function, over that done so far. It
        must end within `seconds`. A `whole` solve has no slices between which it could be
        compiled, so it begins again in compiled code if it takes too long.
        """
        program, leaves = self._program(function, arguments)
        walker, found = self._walker(program, ahead, seconds, whole), None
        stop_if_abandoned()
        if walker is not None:
            context = contextvars.copy_context()
            if whole and self._compile is None:
                limit = program.tally.work + cost_of_compiling(program.tally, whole)
                context.run(work_limit.set, limit)
            arrays = *self._on_host, *map(np.asarray, (*leaves[0], *leaves[1]))
            with contextlib.suppress(TooSlowError):
                found = context.run(np.errstate(all="ignore")(walker), *arrays)
        self.ran_compiled = found is None
        if found is None:
            compiled = program.compiled[donate]
            if seconds < np.inf and not program.is_compiled:  # The wait may outlast the caller.
                compiled.lower(self._on_device, *leaves).compile()
            program.is_compiled = True
            stop_if_abandoned()
            found = compiled(self._on_device, *leaves)
        return jax.tree.unflatten(program.returns, found)

    def bound(self, function: Callable[..., list[Data]], like: np.ndarray) -> Callable[..., list]:
        """`function(*data, array)` for many calls on NumPy's arrays that are `like` this one."""
        program = self._program(function, (like,))[0]

        def call(array: np.ndarray) -> list[np.ndarray]:
            if (walker := self._walker(program)) is not None:
                return walker(*self._on_host, array)
            program.is_compiled = True
            return list(map(np.asarray, program.compiled[False](self._on_device, [array], [])))

        return call

    def compiled(self, function: Callable[..., T], like: np.ndarray) -> Callable[[np.ndarray], T]:
        """`function(*data, array)` once it has run compiled, with the data kept on the device."""
        program = self._program(function, (like,))[0]
        data = jax.device_put(self._leaves, placement_of(self._leaves))
        return lambda array: program.returns.unflatten(program.compiled[False](data, [array], []))

    def _program(self, function: Callable[..., Any], arguments: tuple) -> tuple[_Program, tuple]:
        groups = _flattened(arguments[:1]), _flattened(arguments[1:])
        leaves, structures, types = zip(*groups, strict=True)
        if (program := self._programs.get(key := (function, structures, types))) is None:
            program = CACHE.program(function, (self._structure, *structures), (self._types, *types))
            self._programs[key] = program
            self._call.begin_problem(program.tally)
        return program, leaves

    def _walker(
        self, program: _Program, ahead: float = 0.0, seconds: float = np.inf, whole: bool = False
    ) -> Walker | None:
        if self._compile is not None:
            if self._compile or program.walker is None:
                require_a_compiler()
            return None if self._compile else program.walker
        if program.is_compiled or program.walker is None:
            return None
        cost = cost_of_compiling(program.tally, whole)
        pays = self._call.pays_to_compile(program.tally, cost, ahead, seconds)
        return None if pays else program.walker

    @functools.cached_property
    def _on_host(self) -> list[np.ndarray]:
        """The data in one layout, so that rounding does not depend on the caller's."""
        return [np.asarray(leaf, order="C") for leaf in self._leaves]

    @functools.cached_property
    def _on_device(self) -> list[Data]:
        device = placement_of(self._leaves)
        for place, leaf in enumerate(self._leaves):
            wanted = leaf.size >= SMALLEST_MOVED or not self._reachable
            if wanted and isinstance(leaf, np.ndarray) and place not in self._moved:
                self._moved[place] = self._uploaded(place, device)
        return [self._moved.get(place, leaf) for place, leaf in enumerate(self._leaves)]

    def _uploaded(self, place: int, device: jax.Device | None) -> jax.Array:
        """The leaf on the device. A path sends equal numbers to an accelerator only once."""
        leaf = self._leaves[place]
        upload = functools.partial(jax.device_put, leaf, device)
        if self._reachable:
            return upload()
        return remembered((self._structure, place, leaf.dtype, device), None, upload, [leaf])


def interpretable(function: Callable[..., T]) -> Callable[..., T]:
    """Like `jax.jit`, but concrete arguments go to a `Runner`."""
    jitted = jax.jit(full_precision(function))

    @functools.wraps(function)
    def call(*arguments: Tree) -> T:
        traced = is_traced(arguments) or is_staged()
        return jitted(*arguments) if traced else Runner(*arguments)(function)

    return call


def _flattened(tree: Tree) -> tuple[list[Data], Any, tuple]:
    leaves, structure = jax.tree.flatten(tree)
    leaves = [leaf if isinstance(leaf, jax.Array) else _canonical(leaf) for leaf in leaves]
    return leaves, structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves)


def _canonical(leaf: Data) -> np.ndarray:
    """The array that JAX would make of a leaf."""
    array = np.asarray(leaf)
    return new_view(array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False))


def in_numpys_reach(tree: Tree) -> bool:
    """Whether NumPy can work on this concrete data without moving it from its device."""
    arrays = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
    readable = all(isinstance(array.dtype, np.dtype) and on_host(array) for array in arrays)
    return readable and profile_of(tree).interprets
