"""Recognising a loss of F x beside a penalty that holds entries at zero."""

import dataclasses
import math

import jax
import numpy as np

from ..base.pytrees import Shape
from ..operators.matrices import Matrix
from ..operators.stacked import Predictor
from ..operators.structured import NoRows
from ..prox.pieces import Pieces
from ..smooth.losses import Loss
from ..smooth.parts import summands_of
from ..smooth.quadratic import Quadratic
from .form import Side


@dataclasses.dataclass(frozen=True)
class Regression:
    """factor loss(F x) + penalty(x). x is flat, with one entry for each column and output."""

    matrix: Matrix
    intercept: bool  # whether F has a further column of ones
    outputs: int
    loss: Loss
    image: Shape  # of F x, as the loss sees it
    factor: float
    penalty: Pieces

    @classmethod
    def of(cls, side: Side) -> "Regression | None":
        """The regression, or None unless that is all of a read side whose data is NumPy's."""
        if len(side.shapes) != 1 or not isinstance(side.operators[0], NoRows):
            return None
        if not all(isinstance(leaf, np.ndarray | np.generic) for leaf in jax.tree.leaves(side)):
            return None
        losses, ridge = [], 0.0
        for term, shape, factor, _ in summands_of(side.smooth, side.shapes[0]):
            if math.prod(shape) != math.prod(side.shapes[0]):
                return None
            if isinstance(term, Loss):
                losses.append((term, shape, factor))
            elif isinstance(term, Quadratic) and term.Q.diagonal is not None and not term.q.any():
                ridge += factor * np.ravel(term.Q.diagonal)
            else:
                return None
        if len(losses) != 1 or (penalty := Pieces.of(side.prox, side.shapes[0])) is None:
            return None
        loss, shape, factor = losses[0]
        matrix, intercept = loss.F, False
        if isinstance(matrix, Predictor):
            matrix, intercept = matrix.parts[0].operator, len(matrix.parts) > 1  # type: ignore[attr-defined]
        if not (isinstance(matrix, Matrix) and min(matrix.shape) and factor > 0):
            return None
        outputs = math.prod(shape) // (matrix.shape[1] + intercept)
        penalty = dataclasses.replace(penalty, ridge=penalty.ridge + ridge)
        return cls(matrix, intercept, outputs, loss, loss.F.image(shape), float(factor), penalty)
