"""How CVXPY lays out parameters, variables and duals, found by passing numbered entries through it.

Its reductions only move and scale entries. So this needs none of their rules for triangles,
sparse patterns or the order of a cone's rows.
"""

import dataclasses
import functools
import types
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from cvxpy.reductions import Dgp2Dcp

from ..base.pytrees import Data
from ..results.status import Status


@dataclasses.dataclass(frozen=True)
class Selection:
    """vector -> factors * vector[places]."""

    places: np.ndarray
    factors: np.ndarray

    @classmethod
    def of(cls, function: Callable[[np.ndarray], Any], size: int, name: str) -> "Selection":
        def dense(vector: np.ndarray) -> np.ndarray:
            found = function(vector)
            return np.asarray(found.toarray() if scipy.sparse.issparse(found) else found, float)

        factors, numbers = dense(np.ones(size)), dense(np.arange(size, dtype=float))
        places = np.rint(numbers / np.where(factors, factors, np.inf)).astype(int)
        selection, trial = cls(places.clip(0, size - 1), factors), np.cos(np.arange(size))
        if not np.allclose(selection(trial), dense(trial)):
            raise ValueError(f"{name} cannot be read from the cone program that CVXPY makes")
        return selection

    @functools.cached_property
    def _index(self) -> Any:
        """A slice if that will do, since it costs no kernel."""
        first = int(self.places.flat[0]) if self.places.size else 0
        in_order = np.array_equal(self.places.ravel(), first + np.arange(self.places.size))
        return slice(first, first + self.places.size) if in_order else self.places

    def __call__(self, vector: Data) -> Data:
        picked = vector[self._index].reshape(self.places.shape)
        return picked if np.all(self.factors == 1) else self.factors.astype(vector.dtype) * picked


def lowered(chain: Any, parameter: Any) -> dict[tuple[int, bool], Selection]:
    """For each of the cone program's parameters that stand for this one, its entries by columns.

    A key holds its id, and whether it is a logarithm, as in a geometric program.
    """

    def through(vector: np.ndarray, key: int) -> dict[int, Any]:
        found = {key: vector.reshape(parameter.shape)}
        for reduction in chain.reductions:
            found = found if isinstance(reduction, Dgp2Dcp) else reduction.param_forward(found)
        return found

    logs = _renamed(chain, "param_id_map", parameter.id)
    return {
        (inner, key != parameter.id): Selection.of(
            lambda v, key=key, inner=inner: np.ravel(through(v, key)[inner], order="F"),  # type: ignore[misc]
            parameter.size,
            f"the parameter {parameter.name()}",
        )
        for key in {parameter.id, logs}
        for inner in through(np.ones(parameter.size), key)
    }


def of_variable(chain: Any, program: Any, variable: Any) -> Selection:
    """From x. In a geometric program it gives the logarithm."""

    def through(x: np.ndarray) -> Any:
        found = {
            key: x[start : start + (own := program.id_to_var[key]).size].reshape(
                own.shape, order="F"
            )
            for key, start in program.var_id_to_col.items()
        }
        for reduction in reversed(chain.reductions):
            found = found if isinstance(reduction, Dgp2Dcp) else reduction.var_forward(found)
        return found[_renamed(chain, "var_id_map", variable.id)]

    return Selection.of(through, program.x.size, f"the variable {variable.name()}")


def of_dual(chain: Any, inverse: Any, program: Any, constraint: Any, part: int) -> Selection:
    """From the cone program's dual, for one of a constraint's `dual_variables`."""

    def through(dual: np.ndarray) -> Any:
        solution = types.SimpleNamespace(dual=dual)
        result = types.SimpleNamespace(
            status=Status.SOLVED, iterations=0, objective=0.0, solution=solution, no_minimiser=False
        )
        duals = chain.invert((result, np.zeros(program.x.size), 0.0), inverse).dual_vars
        if constraint.id not in duals:
            raise ValueError(f"CVXPY gives no dual value for {constraint}")
        twin = constraint.copy()  # The user's own keeps its values.
        twin.save_dual_value(duals[constraint.id])
        return twin.dual_variables[part].value

    return Selection.of(through, program.A.shape[0] // (program.x.size + 1), "a dual value")


def _renamed(chain: Any, table: str, key: int) -> int:
    """The id of a leaf's logarithm, or its own."""
    for reduction in chain.reductions:
        if isinstance(reduction, Dgp2Dcp):
            return getattr(reduction, table).get(key, [key])[0]
    return key
