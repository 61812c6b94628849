"""The checks of a layer's problem, and the reading of its parameters' values."""

import operator
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from ..base.arrays import as_array, is_traced, x64_is_on
from ..base.pytrees import Data
from ..base.reader import Reader

_SIGNS = {"nonneg": operator.ge, "pos": operator.gt, "nonpos": operator.le, "neg": operator.lt}


class Values(NamedTuple):
    """The values of the parameters, in one precision."""

    arrays: tuple[Data, ...]
    axes: tuple[int | None, ...]  # of the batch, as `vmap` takes them
    batch: tuple[int, ...]  # its shape
    dtype: np.dtype
    transformed: bool


def read_values(parameters: Sequence[cp.Parameter], given: Sequence[Data], init: Any) -> Values:
    if len(given) != len(parameters):
        names = ", ".join(parameter.name() for parameter in parameters)
        raise ValueError(
            f"the layer needs a value for each of its {len(parameters)} parameters ({names}), "
            f"but got {len(given)}"
        )
    reader, x64 = Reader(transformed=is_traced(init) or None), x64_is_on()
    with reader.scope(given):
        read = tuple(_read_value(reader, *pair) for pair in zip(parameters, given, strict=True))
        arrays, dtype, transformed = reader.finish(read, x64)
    pairs = zip(arrays, parameters, strict=True)
    axes = tuple(0 if array.ndim > parameter.ndim else None for array, parameter in pairs)
    sizes = {len(array) for array, axis in zip(arrays, axes, strict=True) if axis == 0}
    if len(sizes) > 1:
        raise ValueError(f"the values' batch sizes differ: {sorted(sizes)}")
    if (started := np.shape(getattr(init, "status", 0))) not in ((), tuple(sizes)):
        raise ValueError(f"init is a batch of shape {started}, but the values' is {tuple(sizes)}")
    return Values(arrays, axes, tuple(sizes), dtype, transformed)


def _read_value(reader: Reader, parameter: cp.Parameter, value: Data) -> Data:
    name, shape = f"the value of {parameter.name()}", parameter.shape
    array = reader.array(name, value)
    if shape not in (array.shape, array.shape[1:]):
        raise ValueError(
            f"{name} has shape {array.shape}, but {shape} is needed, with or without a batch axis"
        )
    if not is_traced(array):  # The layer judges a traced one, for each member of a batch.
        for attribute, holds in conditions_on(parameter, array):
            reader.require(holds, f"{name} breaks the parameter's attribute {attribute}")
    return array


def conditions_on(parameter: cp.Parameter, value: Data) -> Iterator[tuple[str, Data]]:
    """Each attribute of the parameter, and the entries of the value that have it."""
    for attribute, compare in _SIGNS.items():
        if parameter.attributes[attribute]:
            yield attribute, compare(value, 0)
    if parameter.bounds is not None:
        for bound, compare in zip(parameter.bounds, (operator.ge, operator.le), strict=True):
            if bound is not None and not isinstance(bound, cp.Expression):
                yield "bounds", compare(value, as_array("bounds", bound).astype(value.dtype))
    if parameter.attributes["diag"]:
        yield "diag", np.eye(parameter.shape[0], dtype=bool) | (value == 0)
    if parameter.sparse_idx is not None:
        stored = np.zeros(parameter.shape, bool)
        stored[parameter.sparse_idx] = True
        yield "sparsity", stored | (value == 0)


def require_valid(problem: Any, parameters: Sequence[Any], variables: Sequence[Any]) -> None:
    if not isinstance(problem, cp.Problem):
        raise TypeError(f"problem must be a cvxpy.Problem, not a {type(problem).__name__}")
    for name, given in ("parameters", parameters), ("variables", variables):
        if not isinstance(given, list | tuple):
            raise TypeError(f"{name} must be a list, not a {type(given).__name__}")
    own = {leaf.id for leaf in problem.parameters()}
    listed = [getattr(p, "id", None) for p in parameters]
    for parameter in problem.parameters():
        if listed.count(parameter.id) != 1:
            raise ValueError(
                f"parameters must hold the problem's parameter {parameter.name()} once"
            )
    known = {leaf.id for leaf in problem.variables()} | duals_of(problem).keys()
    for name, given, ids in ("parameters", parameters, own), ("variables", variables, known):
        for leaf in given:
            if getattr(leaf, "id", None) not in ids:
                raise ValueError(f"{name} holds {leaf}, which is not one of the problem's")
    if any(leaf.is_complex() for leaf in (*problem.parameters(), *problem.variables())):
        raise ValueError("a layer's variables and parameters must be real")
    if problem.is_mixed_integer():
        raise ValueError("a layer cannot have integer or boolean variables")


def duals_of(problem: cp.Problem) -> dict[int, tuple[Any, int]]:
    return {
        dual.id: (constraint, part)
        for constraint in problem.constraints
        for part, dual in enumerate(constraint.dual_variables)
    }
