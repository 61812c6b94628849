"""Losses that are linear on either side of zero, with unlike slopes."""

import abc

import jax.numpy as jnp

from ..base.pytrees import Array, Data, Shape, pytree
from ..base.reader import Reader
from .term import Breakpoints, Norm, ProxTerm


class Kinked(Norm):
    polyhedral = conical = True

    @property
    @abc.abstractmethod
    def slopes(self) -> tuple[Data, Data]:
        """Left of zero, and right of it."""

    def value(self, x: Array) -> Array:
        return jnp.sum(jnp.where(x < 0, *self.slopes) * x)

    def kernel(self, v: Array, step: Array) -> Array:
        left, right = (step * slope for slope in self.slopes)
        return jnp.where(v <= left, v - left, jnp.where(v < right, 0, v - right))

    def breakpoints(self, like: Array) -> Breakpoints:
        return Breakpoints(kink=(0.0, *self.slopes))


@pytree
class Hinge(Kinked):
    """sum_i weight_i max(x_i, 0). `weight` is a scalar or has the shape of x.

    >>> Hinge(2.0).prox([3.0, 1.0, -1.0]).tolist()
    [1.0, 0.0, -1.0]
    """

    weight: Data = 1.0

    @property
    def slopes(self) -> tuple[Data, Data]:
        return 0.0, self.weight


@pytree
class Pinball(Kinked):
    """sum_i max(quantile x_i, (quantile - 1) x_i), the loss of quantile regression.

    `quantile` lies in [0, 1], and is a scalar or has the shape of x.

    >>> float(Pinball(0.75)([4.0, -4.0]))
    4.0
    """

    quantile: Data = 0.5

    @property
    def slopes(self) -> tuple[Data, Data]:
        return self.quantile - 1, self.quantile

    def checked(self, reader: Reader, name: str, shape: Shape) -> ProxTerm:
        quantile = reader.array(f"{name}.quantile", self.quantile, shape, broadcast=True)
        reader.require((quantile >= 0) & (quantile <= 1), f"{name}.quantile must lie in [0, 1]")
        return Pinball(quantile)
