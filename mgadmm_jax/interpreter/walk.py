"""Walking a jaxpr in NumPy, with a count of the work that a compiler would have saved."""

import contextvars
import dataclasses
import functools
import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from . import elementwise, indexing, layout, linear_algebra, reductions  # noqa: F401
from .graph import Graph, Operation
from .rules import Kernel, Staged, Types, kernel_for

# What a step costs beyond its compiled twin, in nanoseconds on a typical CPU: on scalars, on
# arrays, and for each entry that it writes or multiplies.
SCALAR_STEP = 200
ARRAY_STEP = 1000
PER_ENTRY = 1.0
PER_FACTOR = 0.25
# These make a view, whose size costs nothing.
_VIEWS = ("broadcast_in_dim", "reshape", "rev", "slice", "squeeze", "transpose")
# Larger constants are made when they are needed, so that a program holds little memory.
LARGEST_CONSTANT = 4096

# The work at which the loops of the present call give up.
work_limit = contextvars.ContextVar("work_limit", default=np.inf)
# The caller sets this event once it has stopped waiting.
abandoned: contextvars.ContextVar[threading.Event | None] = contextvars.ContextVar(
    "abandoned", default=None
)


class AbandonedError(Exception):
    """Nobody waits for the result."""


def stop_if_abandoned() -> None:
    if (event := abandoned.get()) is not None and event.is_set():
        raise AbandonedError


@dataclasses.dataclass(eq=False)
class Tally:
    """The size of a program, and what interpreting it has cost so far. No clock is read."""

    steps: int = 0
    one_pass: float = 0.0  # if each step ran once
    work: float = 0.0
    calls: int = 0  # the separate calls by the user that it has served

    def check(self) -> None:
        stop_if_abandoned()
        if self.work > work_limit.get():
            raise TooSlowError


class TooSlowError(Exception):
    """Interpreting this call has cost as much as compiling it would have."""


class _Instruction(NamedTuple):
    kernel: Kernel
    inputs: tuple[int, ...]
    outputs: int | tuple[int, ...]
    arity: int  # or zero, unless it has one result and at most three inputs


def _run(steps: list[_Instruction], slots: list[Any]) -> None:
    for kernel, inputs, outputs, arity in steps:
        if arity == 2:
            slots[outputs] = kernel(slots[inputs[0]], slots[inputs[1]])  # type: ignore[index]
        elif arity == 1:
            slots[outputs] = kernel(slots[inputs[0]])  # type: ignore[index]
        elif arity == 3:
            slots[outputs] = kernel(slots[inputs[0]], slots[inputs[1]], slots[inputs[2]])  # type: ignore[index]
        elif isinstance(outputs, int):
            slots[outputs] = kernel(*[slots[k] for k in inputs])
        else:
            for k, value in zip(outputs, kernel(*[slots[k] for k in inputs]), strict=True):
                slots[k] = value


class Walker:
    """A jaxpr as a function of NumPy arrays. It raises `NoRuleError` when it is made, or never.

    The first `fixed` arguments stay the same throughout a loop. What depends on them alone is
    computed once, in `bind`.
    """

    def __init__(self, jaxpr: Any, tally: Tally, fixed: int = 0) -> None:
        graph = Graph(jaxpr)
        self._tally, self._values, self._outputs = tally, graph.values, graph.outputs
        self._arguments = slice(fixed, graph.arity)
        self._varying = set(range(fixed, graph.arity))
        self._steps: tuple[list[_Instruction], list[_Instruction]] = (
            [],
            [],
        )  # once, each call
        self._work = [0.0, 0.0]
        for operation in graph.operations:
            self._add_operation(operation, graph.new_slot)
        self._release_large_arrays(graph)

    def __call__(self, *arguments: Any) -> list[Any]:
        return self.bind()(*arguments)

    def bind(self, *fixed: Any) -> Callable[..., list[Any]]:
        """The function of the other arguments. It is not for two threads."""
        slots = self._values.copy()
        slots[: len(fixed)] = fixed
        _run(self._steps[0], slots)
        self._tally.work += self._work[0]
        return functools.partial(self._call, slots)

    def _call(self, slots: list[Any], *arguments: Any) -> list[Any]:
        slots[self._arguments] = arguments
        _run(self._steps[1], slots)
        self._tally.work += self._work[1]
        return [slots[k] for k in self._outputs]

    def _add_operation(self, operation: Operation, new_slot: Callable[[], int]) -> None:
        eqn, inputs, outputs = operation
        name = eqn.primitive.name
        if name in _CONTROL_FLOW:
            kernel: Kernel | Staged = _CONTROL_FLOW[name](self._tally, eqn)
            self._add(kernel, inputs, outputs, SCALAR_STEP, always=True)  # type: ignore[arg-type]
            return
        types = Types([v.aval for v in eqn.invars], [v.aval for v in eqn.outvars])
        kernel = kernel_for(name, types, eqn.params)
        entries = sum(own.size for own in types.outputs)
        scalar = not any(own.shape for own in (*types.inputs, *types.outputs))
        work = SCALAR_STEP if scalar else ARRAY_STEP + PER_ENTRY * entries * (name not in _VIEWS)
        if name == "dot_general":
            work += PER_FACTOR * sum(own.size for own in types.inputs)
        if isinstance(kernel, Staged):
            prepared = new_slot()
            self._add(kernel.prepare, tuple(inputs[k] for k in kernel.places), prepared, 20 * work)
            inputs = prepared, *(slot for k, slot in enumerate(inputs) if k not in kernel.places)
            kernel = kernel.finish
        results = outputs if eqn.primitive.multiple_results else outputs[0]
        constant = all(self._values[k] is not None for k in inputs) and not eqn.effects
        if constant and entries <= LARGEST_CONSTANT:
            with np.errstate(all="ignore"):
                _run([_Instruction(kernel, inputs, results, 0)], self._values)
        else:
            self._add(kernel, inputs, results, work, always=bool(eqn.effects))

    def _release_large_arrays(self, graph: Graph) -> None:
        """Each is dropped after its last use, so that the next one takes its place in the cache."""
        large = {
            slot
            for eqn, _, outputs in graph.operations
            for slot, variable in zip(outputs, eqn.outvars, strict=True)
            if variable.aval.size > LARGEST_CONSTANT
        }
        large.difference_update(self._outputs)
        for varies in (True, False):
            steps = []
            for step in reversed(self._steps[varies]):
                for slot in large.intersection(step.inputs):
                    large.remove(slot)
                    if (slot in self._varying) == varies:
                        steps.append(_Instruction(lambda: None, (), slot, 0))
                steps.append(step)
            self._steps[varies][:] = steps[::-1]

    def _add(
        self,
        kernel: Kernel,
        inputs: tuple[int, ...],
        outputs: int | tuple[int, ...],
        work: float,
        always: bool = False,
    ) -> None:
        single, varies = isinstance(outputs, int), always or not self._varying.isdisjoint(inputs)
        if varies:
            self._varying.update((outputs,) if isinstance(outputs, int) else outputs)
        arity = len(inputs) if single and len(inputs) <= 3 else 0
        self._steps[varies].append(_Instruction(kernel, inputs, outputs, arity))
        self._work[varies] += work
        self._tally.steps += 1
        self._tally.one_pass += work


def _while(tally: Tally, eqn: Any) -> Kernel:
    first, second = eqn.params["cond_nconsts"], eqn.params["body_nconsts"]
    test = Walker(eqn.params["cond_jaxpr"], tally, first)
    body = Walker(eqn.params["body_jaxpr"], tally, second)
    if eqn.params["cond_jaxpr"].out_avals[0].shape:
        return _batched_while(test, body, first, second)

    def loop(*values: Any) -> Sequence[Any]:
        going, carry, step = test.bind(*values[:first]), values[first + second :], None
        while going(*carry)[0]:
            tally.check()
            step = step or body.bind(*values[first : first + second])
            carry = step(*carry)  # type: ignore[assignment]
        return carry

    return loop


def _batched_while(test: Walker, body: Walker, first: int, second: int) -> Kernel:
    """Under `vmap` each member has its own test, and keeps its values once that fails."""

    def loop(*values: Any) -> Sequence[Any]:
        going, step = test.bind(*values[:first]), body.bind(*values[first : first + second])
        carry = list(values[first + second :])
        while (wanted := going(*carry)[0]).any():
            pairs = zip(step(*carry), carry, strict=True)
            carry = [np.where(wanted.T, new.T, old.T).T for new, old in pairs]
        return carry

    return loop


def _scan(tally: Tally, eqn: Any) -> Kernel:
    parameters = eqn.params
    if "num_consts" in parameters:
        fixed, carried = parameters["num_consts"], parameters["num_carry"]
    else:  # Newer releases of JAX keep the counts in a tree.
        fixed, carried = map(len, parameters["ft_in"].unpack()[:2])
    body = Walker(parameters["jaxpr"], tally, fixed)
    stacked = [v.aval for v in eqn.outvars[carried:]]
    order = range(parameters["length"])[:: -1 if parameters["reverse"] else 1]

    def loop(*values: Any) -> Sequence[Any]:
        step, carry = body.bind(*values[:fixed]), list(values[fixed : fixed + carried])
        given, rows = values[fixed + carried :], [np.empty(own.shape, own.dtype) for own in stacked]
        for k in order:
            tally.check()
            found = step(*carry, *[array[k] for array in given])
            carry = found[:carried]
            for array, row in zip(rows, found[carried:], strict=True):
                array[k] = row
        return [*carry, *rows]

    return loop


def _cond(tally: Tally, eqn: Any) -> Kernel:
    branches = [Walker(branch, tally) for branch in eqn.params["branches"]]
    return lambda index, *values: branches[min(max(index, 0), len(branches) - 1)](*values)


_CONTROL_FLOW = {"while": _while, "scan": _scan, "cond": _cond}
