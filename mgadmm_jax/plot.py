"""Pictures of results. Needs the `plot` extra."""

from typing import Any

import numpy as np

from .base.arrays import as_array
from .base.extras import needs_extra
from .results.result import Result, require_single
from .results.status import Status

with needs_extra("plot", __name__):
    from matplotlib import pyplot
    from matplotlib.axes import Axes

__all__ = ["convergence", "precision_pattern"]


def convergence(result: Result, ax: Axes | None = None) -> Axes:
    """Draw both residuals of one result against the iteration, with sigma on a second axis.

    >>> import mgadmm_jax as mg
    >>> result = mg.solve(mg.models.QP(P=[[2.0]], q=[-4.0], A=[[1.0]], l=[0.0], u=[1.0]))
    >>> convergence(result).get_xlabel()
    'iteration'
    """
    require_single(result)
    ax = ax or pyplot.subplots(layout="constrained")[1]
    history = result.history
    iterations, slots = np.unique(history.iteration, return_index=True)
    lines = []
    for name, values in (("primal", history.primal_residual), ("dual", history.dual_residual)):
        shown = np.asarray(values)[slots]
        if np.any(shown > 0):  # A logarithmic axis has no place for an exact zero.
            shown = np.where(shown > 0, shown, np.nan)
            lines += ax.semilogy(iterations, shown, marker=".", label=f"{name} residual")
    title = f"{Status(int(result.status)).name} after {int(result.iterations)} iterations"
    ax.set(xlabel="iteration", ylabel="relative residual", title=title)
    right = ax.twinx()
    sigmas = np.asarray(history.sigma)[slots]
    lines += right.step(iterations, sigmas, "--", color="grey", label="sigma")
    right.set(ylabel="sigma", yscale="log", ylim=(sigmas.min() / 10, sigmas.max() * 10))
    right.legend(handles=lines, loc="upper right")
    return ax


def precision_pattern(precision: Any, ax: Axes | None = None, labels: Any = None) -> Axes:
    """Draw a (p, p) precision matrix as the partial correlations -X_ij / sqrt(X_ii X_jj).

    Exact zeros and the diagonal stay white. `precision` may also be the `Result` of an
    `InverseCovariance`. `labels` names the p variables; a data frame brings its own.

    >>> precision_pattern([[2.0, -1.0], [-1.0, 2.0]]).get_title()
    '1 of 1 pairs linked'
    """
    labels = getattr(precision, "columns", None) if labels is None else labels
    if isinstance(precision, Result):
        precision = getattr(precision.solution, "precision", None)
    matrix = np.asarray(as_array("precision", precision), float)
    if matrix.ndim != 2 or len(matrix) != matrix.shape[1] or not np.all(matrix.diagonal() > 0):
        raise ValueError("precision must be a square matrix with a positive diagonal")
    scales = matrix.diagonal() ** -0.5
    linked = (matrix != 0) & ~np.eye(len(matrix), dtype=bool)
    partial = -matrix * np.outer(scales, scales)
    reach = np.quantile(abs(partial[linked]), 0.98) if linked.any() else 1.0
    ax = ax or pyplot.subplots(layout="constrained")[1]
    shown = np.ma.array(partial, mask=~linked)
    image = ax.imshow(shown, cmap="coolwarm", vmin=-reach, vmax=reach, interpolation="nearest")
    ax.figure.colorbar(image, ax=ax, label="partial correlation", shrink=0.8)
    ax.set_title(f"{linked.sum() // 2} of {len(matrix) * (len(matrix) - 1) // 2} pairs linked")
    if labels is not None:
        ax.set_xticks(range(len(matrix)), labels, rotation=90, fontsize="x-small")
        ax.set_yticks(range(len(matrix)), labels, fontsize="x-small")
    return ax
