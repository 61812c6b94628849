"""Sums of a scalar loss over the entries of F x."""

import abc
import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from ..base.arrays import as_array, data_shape
from ..base.pytrees import Array, Data, Shape, pytree
from ..base.reader import Reader
from ..operators.operator import Operator
from ..operators.structured import as_operator, image_shape, read_operator
from .term import SmoothTerm, Traits


class Loss(SmoothTerm):
    """sum_i loss((F x)_i). The majorizer is F'F times a bound on the loss's second derivative."""

    F: Data
    target_name: ClassVar[str] = "b"
    bend: ClassVar[float] = 1.0
    piecewise_quadratic: ClassVar[bool] = True  # and so never levels off without a minimum

    @abc.abstractmethod
    def loss(self, image: Array) -> Array:
        """The loss of each entry."""

    def second_derivative(self, image: Array) -> Array:
        """That of each entry's loss."""
        slopes = jax.grad(lambda entries: jnp.sum(self.loss(entries)))
        return jax.jvp(slopes, (image,), (jnp.ones_like(image),))[1]

    def rising_part(self, image: Array) -> Array:
        """The entries of a direction F d along which the loss grows without bound."""
        return image

    def variable_shape(self) -> Shape | None:
        return as_operator(self.F).domain(data_shape(getattr(self, self.target_name)) or None)

    def checked(self, reader: Reader, name: str, layout: Any) -> Any:
        F: Operator = read_operator(reader, f"{name}.F", self.F)
        image, field = image_shape(f"{name}.F", F, layout), self.target_name
        target = reader.array(f"{name}.{field}", getattr(self, field), image, broadcast=True)
        return dataclasses.replace(self, F=F, **{field: target})  # type: ignore[type-var]

    @property
    def traits(self) -> Traits:
        exact = isinstance(self, LeastSquares)
        return Traits(flat=False, diagonal=self.F.diagonal is not None, quadratic=exact)

    @property
    def stored(self) -> int:
        return 2 * self.F.stored

    @property
    def distributed(self) -> bool:
        return self.F.distributed

    def value(self, x: Array) -> Array:
        return jnp.sum(self.loss(self.F.apply(x)))

    def majorize(self, direction: Array) -> Array:
        return self.bend * self.F.adjoint(self.F.apply(direction))

    def majorizer_diagonal(self, like: Array) -> Array:
        return self.F.column_squares(jnp.full(self.F.image(like.shape), self.bend, like.dtype))

    def recession(self, direction: Array) -> tuple[Data, Array]:
        return 0.0, self.bend * self.F.adjoint(self.rising_part(self.F.apply(direction)))


@pytree
class LeastSquares(Loss):
    """|F x - b|^2 / 2, for an (m, n) matrix or operator F and b of the shape of F x.

    >>> float(LeastSquares([[1.0, 1.0]], [0.0])([1.0, 1.0]))
    2.0
    """

    F: Data
    b: Data

    def loss(self, image: Array) -> Array:
        return (image - self.b) ** 2 / 2


@pytree
class Logistic(Loss):
    """sum_i log(1 + exp(-labels_i (F x)_i)), for an (m, n) matrix F and m labels of -1 and 1.

    >>> round(float(Logistic([[1.0]], [1])([0.0])), 4)
    0.6931
    """

    F: Data
    labels: Data
    target_name = "labels"
    bend = 0.25
    piecewise_quadratic = False

    def checked(self, reader: Reader, name: str, layout: Any) -> "Logistic":
        labels = as_array(f"{name}.labels", self.labels)
        reader.require(
            abs(labels) == 1, f"{name}.labels must be -1 or 1; for 0 and 1 pass 2 * labels - 1"
        )
        # As integers, the labels have no say in the precision.
        return Loss.checked(Logistic(self.F, labels.astype("int8")), reader, name, layout)

    def loss(self, image: Array) -> Array:
        return jax.nn.softplus(-self.labels * image)

    def rising_part(self, image: Array) -> Array:
        return jnp.where(self.labels * image < 0, image, 0)


@pytree
class Huber(Loss):
    """sum_i h(r_i) with r = F x - b: h is r^2 / 2 up to |r| = delta, and linear beyond.

    `F` is an (m, n) matrix or operator, `b` has the shape of F x, and `delta` is a scalar.

    >>> float(Huber([[1.0]], [0.0], 1.0)([3.0]))
    2.5
    """

    F: Data
    b: Data
    delta: Data = 1.0

    def checked(self, reader: Reader, name: str, layout: Any) -> "Huber":
        delta = reader.weight(f"{name}.delta", self.delta)
        return dataclasses.replace(super().checked(reader, name, layout), delta=delta)

    def loss(self, image: Array) -> Array:
        r = image - self.b
        return jnp.where(abs(r) <= self.delta, r**2 / 2, self.delta * (abs(r) - self.delta / 2))

    def recession(self, direction: Array) -> tuple[Data, Array]:
        return self.delta * jnp.sum(abs(self.F.apply(direction))), jnp.zeros_like(direction)


@pytree
class SquaredHinge(Loss):
    """|max(b - F x, 0)|^2 / 2, for an (m, n) matrix or operator F and b of the shape of F x.

    >>> float(SquaredHinge([[1.0], [-1.0]], [0.0, 0.0])([2.0]))
    2.0
    """

    F: Data
    b: Data

    def loss(self, image: Array) -> Array:
        return jnp.where(image < self.b, self.b - image, 0) ** 2 / 2

    def rising_part(self, image: Array) -> Array:
        return jnp.minimum(image, 0)
