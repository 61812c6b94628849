"""Pictures of results. Needs the `plot` extra."""

import math
from typing import Any

import jax
import numpy as np
import scipy.sparse

from .base.arrays import as_array
from .base.extras import needs_extra
from .results.result import Result, require_single
from .results.status import Status

with needs_extra("plot", __name__):
    from matplotlib import pyplot
    from matplotlib.axes import Axes

__all__ = ["convergence", "decomposition", "path", "precision_pattern"]

MOST_LINES = 200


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


def path(values: Any, solutions: Any = None, criterion: Any = None, ax: Axes | None = None) -> Axes:
    """Draw each coefficient against the penalty, with the criterion and its least on a second axis.

    Args:
        values: the m penalties. Or what brings the other two: a fitted `GraphicalLassoIC`,
            `GLMRegressorCV` or `GLMClassifierCV`, or the outcome of an estimator's `path`.
        solutions: the `Result` of `solve_path`, coefficients (m, n), or precision matrices
            (m, p, p), whose entries above the diagonal are drawn. The 200 largest are shown.
        criterion: (m,), such as `models.extended_bic`. Less is better.

    >>> len(path([1.0, 0.1], [[0, 0], [2, 1]], criterion=[3, 2]).lines)
    2
    """
    if hasattr(values, "criterion_"):
        values, solutions, criterion = values.alphas_, values.precisions_, values.criterion_
    elif hasattr(values, "path_"):
        values, criterion = values.path_, values.mean_loss_
    if hasattr(values, "coefs"):
        values, solutions = values.alphas, values.coefs.reshape(len(values.alphas), -1)
    if solutions is None:
        raise TypeError("path needs values and their solutions, or an estimator that has a path")
    values, coefficients = np.asarray(as_array("values", values), float), _coefficients(solutions)
    if values.shape != coefficients.shape[:1]:
        raise ValueError(f"values has shape {values.shape}, for {coefficients.shape[0]} solutions")
    if criterion is not None and np.shape(criterion) != values.shape:
        raise ValueError(f"criterion has shape {np.shape(criterion)}, for {len(values)} values")
    largest = np.argsort(-abs(coefficients).max(axis=0).toarray().ravel())[:MOST_LINES]
    order = np.argsort(values)
    ax = ax or pyplot.subplots(layout="constrained")[1]
    ax.plot(values[order], coefficients[:, largest].toarray()[order], linewidth=0.8)
    ax.set(xlabel="penalty", ylabel="coefficient", xscale="log" if values.min() > 0 else "linear")
    if criterion is not None:
        criterion, right = np.asarray(criterion, float), ax.twinx()
        best = values[np.nanargmin(criterion)]
        right.plot(values[order], criterion[order], "k.--", label="criterion")
        right.axvline(best, color="grey", linestyle=":", label=f"least at {best:.3g}")
        right.set_ylabel("criterion")
        right.legend()
    return ax


def _coefficients(solutions: Any) -> scipy.sparse.csc_array:
    """A row for each member of a path."""
    matrices = True
    if isinstance(solutions, Result):
        solution = solutions.solution
        matrices = hasattr(solution, "precision")
        solutions = solution.precision if matrices else jax.tree.leaves(solution)[0]
    rows = []
    for member in solutions:
        entries = as_array("solutions", member)
        if matrices and entries.ndim > 1 and entries.shape[-1] == entries.shape[-2]:
            entries = entries[..., *np.triu_indices(entries.shape[-1], 1)]
        rows.append(scipy.sparse.csr_array(np.reshape(entries, (1, -1)), dtype=float))
    return scipy.sparse.vstack(rows, format="csc")


def decomposition(
    parts: Any, shape: tuple[int, int], frames: Any = 4, axes: Any = None
) -> np.ndarray:
    """Draw frames of a robust PCA in three rows: the sum of its two parts, and each part.

    Args:
        parts: the `Result` or the solution of `models.RobustPCA`, or a fitted estimator. A frame is
            a column of its matrix, or a row if only that has the right length.
        shape: the height and width of a frame.
        frames: their indices, or how many to spread evenly.
        axes: (3, frames) axes to draw on. They are returned.

    >>> import mgadmm_jax as mg
    >>> decomposition(mg.solve(mg.models.RobustPCA(np.ones((6, 5)))), (2, 3), frames=2).shape
    (3, 2)
    """
    low_rank, sparse = _as_frames(parts, shape)
    count = len(low_rank)
    if np.ndim(frames) == 0:
        frames = np.linspace(0, count - 1, min(max(frames, 0), count)).round().astype(int)
    if not len(frames) or np.min(frames) < -count or np.max(frames) >= count:
        raise ValueError(f"frames must name some of the {count} frames")
    low_rank, sparse = low_rank[list(frames)], sparse[list(frames)]
    if axes is None:
        size = 2 * len(frames) + 0.5, 6 * np.clip(shape[0] / shape[1], 0.4, 1.5) + 0.5
        axes = pyplot.subplots(3, len(frames), figsize=size, layout="constrained")[1]
    axes = np.reshape(axes, (3, len(frames)))
    both, reach = low_rank + sparse, abs(sparse).max() or 1.0
    grey = {"cmap": "gray", "vmin": both.min(), "vmax": both.max()}
    signed = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}
    rows = ("sum", both, grey), ("low rank", low_rank, grey), ("sparse", sparse, signed)
    for row, (name, images, colours) in zip(axes, rows, strict=True):
        for ax, image in zip(row, images, strict=True):
            ax.imshow(image, **colours)
            ax.set(xticks=[], yticks=[])
        row[0].set_ylabel(name)
    for ax, frame in zip(axes[0], frames, strict=True):
        ax.set_title(f"frame {frame}")
    return axes


def _as_frames(parts: Any, shape: tuple[int, int]) -> list[np.ndarray]:
    parts = parts.solution if isinstance(parts, Result) else parts
    fitted = hasattr(parts, "sparse_")
    if not (fitted or hasattr(parts, "sparse")):
        raise TypeError("parts must be a result, a solution or a fitted estimator of robust PCA")
    pair = np.array([parts.low_rank_, parts.sparse_] if fitted else [parts.low_rank, parts.sparse])
    if len(shape) != 2 or pair.ndim != 3 or math.prod(shape) not in pair.shape[1:]:
        raise ValueError(f"a matrix of shape {pair.shape[1:]} has no frames of shape {shape}")
    return list((pair.mT if pair.shape[1] == math.prod(shape) else pair).reshape(2, -1, *shape))
