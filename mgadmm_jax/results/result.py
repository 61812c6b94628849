"""What `solve` returns."""

import html
from typing import Any

import jax
import numpy as np

from ..base.arrays import is_traced
from ..base.pytrees import Array, Data, pytree
from ..problem.model import Certificate
from .history import History
from .status import Status


@pytree
class Result:
    """The outcome of a solve, as a pytree. Under `vmap` every array gains the batch's axes.

    Attributes:
        solution: a `Point`, or the model's own solution.
        status: an integer that compares with `Status`.
        objective: the user's objective at the solution. Indicators count as zero.
        iterations: the evaluations of (17), rejected ones too, or the steps on working sets.
        primal_residual, dual_residual: the relative KKT residuals on the user's own data.
        gap: the relative duality gap, or zero if the model has no dual objective.
        sigma: the last penalty, which carries over into a warm start.
        history: the residuals and sigma along the way.
        certificate: the proof of infeasibility or unboundedness. It is zero for other statuses, and
            None for a model that always has a solution.
        finishing_steps: Newton's and other steps of the second phase, beside `iterations`.
        no_minimiser: whether the objective seems to keep falling as x grows, as it does for classes
            that can be separated. The size of the solution is then arbitrary. The status is SOLVED
            if the objective levels off, and MAX_ITERATIONS if it falls without end, as -log x does.
    """

    solution: Any
    status: Array
    objective: Array
    iterations: Array
    primal_residual: Array
    dual_residual: Array
    gap: Array
    sigma: Array
    history: History
    certificate: Certificate | None
    finishing_steps: Data = 0
    no_minimiser: Data = False

    def __setstate__(self, fields: dict[str, Any]) -> None:
        # Earlier releases stored neither.
        none = 0 * fields["iterations"]
        vars(self).update({"finishing_steps": none, "no_minimiser": none > 0} | fields)

    @property
    def converged(self) -> Array:
        """Whether the status is SOLVED."""
        return self.status == int(Status.SOLVED)

    def __repr__(self) -> str:
        rows = self._summary()
        return "\n".join(["Result", *(f"  {name:<16} {text}" for name, text in rows.items())])

    def _repr_html_(self) -> str:
        cell = '<{0} style="text-align:left">{1}</{0}>'.format
        rows = (
            f"<tr>{cell('th', name)}{cell('td', html.escape(text))}</tr>"
            for name, text in self._summary().items()
        )
        return f"<table>{''.join(rows)}</table>"

    def _summary(self) -> dict[str, str]:
        if is_traced(self) or not isinstance(self.status, np.generic | np.ndarray | jax.Array):
            return {"status": repr(self.status)}
        codes, counts = np.unique(self.status, return_counts=True)
        names = [Status(code).name if code in list(Status) else str(code) for code in codes]
        if np.ndim(self.status):
            names = [f"{count} {name}" for count, name in zip(counts, names, strict=True)]
        fields = (
            f"{name} {_shapes(part)}"
            for name, part in vars(self.solution).items()
            if part is not None
        )
        return {
            "status": ", ".join(names),
            **({"no minimiser": _span(flags, "")} if np.any(flags := self.no_minimiser) else {}),
            "objective": _span(self.objective, ".8g"),
            "iterations": _span(self.iterations, "d"),
            **(
                {"finishing steps": _span(steps, "d")}
                if np.any(steps := self.finishing_steps)
                else {}
            ),
            "primal residual": _span(self.primal_residual, ".1e"),
            "dual residual": _span(self.dual_residual, ".1e"),
            **({"gap": _span(self.gap, ".1e")} if np.any(self.gap) else {}),
            "solution": ", ".join(fields),
        }


def require_single(result: Any) -> None:
    """Refuse anything but the result of one solve."""
    if not isinstance(result, Result):
        raise TypeError(f"result must be a Result, not a {type(result).__name__}")
    if np.ndim(result.status):
        raise ValueError("result is a batch; pick member i by jax.tree.map(lambda a: a[i], result)")


def _span(values: Array, style: str) -> str:
    array = np.asarray(values)
    ends = [array.min(), array.max()] if array.ndim else [array[()]]
    return " to ".join(format(end, style) for end in ends)


def _shapes(part: Any) -> str:
    if isinstance(part, tuple):
        return f"in {len(part)} block{'s' * (len(part) != 1)}"
    return str(jax.tree.map(np.shape, part))
