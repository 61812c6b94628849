"""The loss to second order, as a function of F x. One program serves sets of every size."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..base.pytrees import Array, Data
from ..interpreter.programs import Runner
from ..problem.regression import Regression
from ..smooth.losses import Loss


class LossExpansion(NamedTuple):
    """Each array has the shape (m, outputs)."""

    image: np.ndarray
    value: float
    size: float  # of the terms that add up to the value
    slopes: np.ndarray
    curvatures: np.ndarray  # A sample's Hessian is diag(curvatures) - coupling coupling'.
    coupling: np.ndarray | None


class Expander:
    def __init__(self, regression: Regression, dtype: np.dtype, compile: bool | None) -> None:
        loss, self._shape = dataclasses.replace(regression.loss, F=None), regression.image  # type: ignore[type-var]
        factor = np.asarray(regression.factor, dtype)
        # The majorizer's curvatures, which stand in where the loss has none.
        usual: Data = np.full(self._shape, factor * loss.curvature_bound, dtype)
        self._program = Runner(loss, factor, compile=compile).bound(_expansion, usual)
        self.usual = loss.weighted(usual).reshape(regression.matrix.shape[0], -1)

    def __call__(self, image: np.ndarray) -> LossExpansion:
        (value, size), *arrays = self._program(image.reshape(self._shape))
        slopes, curvatures, *coupling = (array.reshape(image.shape) for array in arrays)
        return LossExpansion(image, value, size, slopes, curvatures, *coupling or [None])


def _expansion(loss: Loss, factor: Array, image: Array) -> list[Array]:
    predictor, weights = loss.predictor(image), loss.weighted(factor)
    losses, pull_back = jax.vjp(lambda entries: weights * loss.loss(entries), predictor)
    found = [jnp.stack([losses.sum(), abs(losses).sum()]), *pull_back(jnp.ones_like(losses))]
    if (shares := loss.coupling(predictor)) is None:
        return [*found, weights * loss.second_derivative(predictor)]
    return [*found, weights * shares, jnp.sqrt(weights) * shares]
