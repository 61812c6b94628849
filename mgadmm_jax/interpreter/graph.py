"""A jaxpr as one flat list of operations on numbered slots, with nothing done twice or in vain."""

import contextlib
import functools
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

from .rules import NoRuleError

# Primitives that call a jaxpr, and the parameter that holds it.
_CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
    "checkpoint": "jaxpr",
    "remat2": "jaxpr",
}
_IDENTITIES = ("copy", "device_put", "name", "optimization_barrier", "stop_gradient")


class Operation(NamedTuple):
    eqn: Any
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]


class Graph:
    """The first slots are the arguments. `values` has the constants, and None in all others."""

    def __init__(self, jaxpr: Any) -> None:
        self.arity = len(_opened(jaxpr)[0].invars)
        self.values: list[Any] = [None] * self.arity
        self.operations: list[Operation] = []
        self._known: dict[Hashable, tuple[int, ...]] = {}
        self.outputs = self._inline(jaxpr, range(self.arity))
        self._drop_unused()

    def new_slot(self, value: Any = None) -> int:
        self.values.append(value)
        return len(self.values) - 1

    def _inline(self, closed: Any, inputs: Sequence[int]) -> Sequence[int]:
        jaxpr, constants = _opened(closed)
        slots = dict(zip(jaxpr.invars, inputs, strict=True))
        for variable, value in zip(jaxpr.constvars, constants, strict=True):
            slots[variable] = self._constant(value, variable.aval)

        def slot(atom: Any) -> int:
            literal = isinstance(atom, core.Literal)
            return self._constant(atom.val, atom.aval) if literal else slots[atom]

        for eqn in jaxpr.eqns:
            slots.update(
                zip(eqn.outvars, self._add(eqn, tuple(map(slot, eqn.invars))), strict=True)
            )
        return list(map(slot, jaxpr.outvars))

    def _constant(self, value: Any, aval: Any) -> int:
        if isinstance(value, jax.core.Tracer) or not isinstance(aval.dtype, np.dtype):
            raise NoRuleError(f"a constant of the type {aval}")
        array = np.asarray(value, aval.dtype)
        if array.ndim:
            return self.new_slot(array)
        key = array.dtype, array.tobytes()
        if key not in self._known:
            self._known[key] = (self.new_slot(array[()]),)
        return self._known[key][0]

    def _add(self, eqn: Any, inputs: tuple[int, ...]) -> Sequence[int]:
        name, parameters = eqn.primitive.name, eqn.params
        if name in _CALLS and _CALLS[name] in parameters:
            return self._inline(parameters[_CALLS[name]], inputs)
        if name in _IDENTITIES or (name == "convert_element_type" and _keeps_its_type(eqn)):
            return inputs
        if name == "call_hi_primitive" and not eqn.effects:  # Newer JAX expands these late.
            expand = functools.partial(eqn.primitive.to_lojax, **parameters)
            return self._inline(jax.make_jaxpr(expand)(*(v.aval for v in eqn.invars)), inputs)
        if name == "custom_linear_solve":
            lengths = parameters["const_lengths"]
            first = lengths.matvec + lengths.vecmat
            own = *inputs[first : first + lengths.solve], *inputs[sum(lengths) :]
            return self._inline(parameters["jaxprs"].solve, own)
        if name == "platform_index":
            fitting = (own is None or "cpu" in own for own in parameters["platforms"])
            return (self._constant(list(fitting).index(True), eqn.outvars[0].aval),)
        if name == "cond" and (index := self.values[inputs[0]]) is not None:
            branches = parameters["branches"]
            return self._inline(branches[min(max(index, 0), len(branches) - 1)], inputs[1:])

        key, outputs = (name, inputs, *parameters.values()), None
        with contextlib.suppress(TypeError):  # A parameter may have no hash.
            outputs = None if eqn.effects else self._known.get(key)
        if outputs is None:
            outputs = tuple(self.new_slot() for _ in eqn.outvars)
            self.operations.append(Operation(eqn, inputs, outputs))
            with contextlib.suppress(TypeError):
                self._known[key] = outputs
        return outputs

    def _drop_unused(self) -> None:
        used, kept = set(self.outputs), []
        for operation in reversed(self.operations):
            if operation.eqn.effects or not used.isdisjoint(operation.outputs):
                used.update(operation.inputs)
                kept.append(operation)
        self.operations = kept[::-1]


def _opened(jaxpr: Any) -> tuple[Any, Sequence[Any]]:
    return getattr(jaxpr, "jaxpr", jaxpr), getattr(jaxpr, "consts", ())


def _keeps_its_type(eqn: Any) -> bool:
    return eqn.invars[0].aval.dtype == eqn.outvars[0].aval.dtype
