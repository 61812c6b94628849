"""Weighted sums of a loss over the entries of F x + offset."""

import abc
import dataclasses
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from ..base.arrays import as_array, data_shape
from ..base.pytrees import Array, Data, Shape, pytree
from ..base.reader import Reader
from ..operators.operator import Operator
from ..operators.structured import as_operator, image_shape, read_operator, rows_scaled
from .term import SmoothTerm, Traits


class Loss(SmoothTerm):
    """sum_i weights_i loss((F x + offset)_i).

    The majorizer is F' diag(weights) F times `curvature_bound`, which bounds loss''.
    """

    F: Data
    weights: Data
    offset: Data
    target_name: ClassVar[str] = "b"
    curvature_bound: ClassVar[Data] = 1.0
    piecewise_quadratic: ClassVar[bool] = True  # and so never levels off without a minimum

    @abc.abstractmethod
    def loss(self, predictor: Array) -> Array:
        """The loss of each entry."""

    def second_derivative(self, predictor: Array) -> Array:
        """The second derivative of each entry's loss."""
        slopes = jax.grad(lambda entries: jnp.sum(self.loss(entries)))
        return jax.jvp(slopes, (predictor,), (jnp.ones_like(predictor),))[1]

    def coupling(self, predictor: Array) -> Array | None:
        """For a loss of whole rows: the p with which a row's Hessian is diag(p) - p p'."""
        return None

    def rising_part(self, image: Array) -> Array:
        """The entries of a direction F d along which the loss grows without bound."""
        return image

    def predictor(self, image: Array) -> Array:
        return image if self.offset is None else image + self.offset

    def weighted(self, entries: Array) -> Array:
        return entries if self.weights is None else self.weights * entries

    def variable_shape(self) -> Shape | None:
        return as_operator(self.F).domain(data_shape(getattr(self, self.target_name)) or None)

    def checked(self, reader: Reader, name: str, layout: Any) -> Self:
        F: Operator = read_operator(reader, f"{name}.F", self.F)
        image = image_shape(f"{name}.F", F, layout)
        fields = {"F": F, **self.read_fields(reader, name, image)}
        if self.weights is not None:
            fields["weights"] = read_weights(reader, f"{name}.weights", self.weights, image)
        if self.offset is not None:
            fields["offset"] = reader.array(f"{name}.offset", self.offset, image, broadcast=True)
        return dataclasses.replace(self, **fields)  # type: ignore[type-var]

    def read_fields(self, reader: Reader, name: str, image: Shape) -> dict[str, Data]:
        """The fields that are this loss's own, read for an F x of this shape."""
        field = self.target_name
        return {field: reader.array(f"{name}.{field}", getattr(self, field), image, broadcast=True)}

    @property
    def traits(self) -> Traits:
        exact = isinstance(self, LeastSquares)
        return Traits(flat=False, diagonal=self.F.diagonal is not None, quadratic=exact)

    @property
    def stored(self) -> int:
        return 2 * self.F.stored

    @property
    def weighted_rows(self) -> Operator:
        """The R with which the majorizer is `curvature_bound` R'R."""
        return self.F if self.weights is None else rows_scaled(self.F, self.weights**0.5)

    def value(self, x: Array) -> Array:
        return jnp.sum(self.weighted(self.loss(self.predictor(self.F.apply(x)))))

    def majorize(self, direction: Array) -> Array:
        return self.curvature_bound * self.F.adjoint(self.weighted(self.F.apply(direction)))

    def majorizer_diagonal(self, like: Array) -> Array:
        bounds = jnp.full(self.F.image(like.shape), self.curvature_bound, like.dtype)
        return self.F.column_squares(self.weighted(bounds))

    def recession(self, direction: Array) -> tuple[Data, Array]:
        rising = self.weighted(self.rising_part(self.F.apply(direction)))
        return 0.0, self.curvature_bound * self.F.adjoint(rising)


def read_weights(reader: Reader, name: str, weights: Data, image: Shape) -> Data:
    """They broadcast against F x. A vector has one for each row, even if F x is a matrix."""
    if len(image) > 1 and np.ndim(weights) == 1:
        rows = reader.weight(name, weights, image[:1])
        return rows.reshape(-1, *[1] * (len(image) - 1))
    return reader.weight(name, weights, image)


@pytree
class LeastSquares(Loss):
    """|F x - b|^2 / 2, for an (m, n) matrix or operator F and b of the shape of F x.

    As in every loss, `weights` (m,) multiplies the loss of each row, and `offset` is added to F x.

    >>> float(LeastSquares([[1.0, 1.0]], [0.0])([1.0, 1.0]))
    2.0
    >>> float(LeastSquares([[1.0, 1.0]], [0.0], weights=[4.0], offset=1.0)([1.0, 1.0]))
    18.0
    """

    F: Data
    b: Data
    weights: Data = None
    offset: Data = None

    def loss(self, predictor: Array) -> Array:
        return (predictor - self.b) ** 2 / 2


@pytree
class Logistic(Loss):
    """sum_i log(1 + exp(-labels_i (F x)_i)), for an (m, n) matrix F and m labels of -1 and 1.

    `weights` (m,) multiplies the loss of each row, and `offset` is added to F x.

    >>> round(float(Logistic([[1.0]], [1])([0.0])), 4)
    0.6931
    """

    F: Data
    labels: Data
    weights: Data = None
    offset: Data = None
    target_name = "labels"
    curvature_bound = 0.25
    piecewise_quadratic = False

    def read_fields(self, reader: Reader, name: str, image: Shape) -> dict[str, Data]:
        labels = as_array(f"{name}.labels", self.labels)
        reader.require(
            abs(labels) == 1, f"{name}.labels must be -1 or 1; for 0 and 1 pass 2 * labels - 1"
        )
        # As integers, the labels have no say in the precision.
        signs = labels.astype("int8")
        return {"labels": reader.array(f"{name}.labels", signs, image, broadcast=True)}

    def loss(self, predictor: Array) -> Array:
        return jax.nn.softplus(-self.labels * predictor)

    def rising_part(self, image: Array) -> Array:
        return jnp.where(self.labels * image < 0, image, 0)


@pytree
class Huber(Loss):
    """sum_i h(r_i) with r = F x - b: h is r^2 / 2 up to |r| = delta, and linear beyond.

    `F` is an (m, n) matrix or operator, `b` has the shape of F x, and `delta` is a scalar.
    `weights` (m,) multiplies the loss of each row, and `offset` is added to F x.

    >>> float(Huber([[1.0]], [0.0], 1.0)([3.0]))
    2.5
    """

    F: Data
    b: Data
    delta: Data = 1.0
    weights: Data = None
    offset: Data = None

    def read_fields(self, reader: Reader, name: str, image: Shape) -> dict[str, Data]:
        delta = reader.weight(f"{name}.delta", self.delta)
        return {"delta": delta, **Loss.read_fields(self, reader, name, image)}

    def loss(self, predictor: Array) -> Array:
        r = predictor - self.b
        return jnp.where(abs(r) <= self.delta, r**2 / 2, self.delta * (abs(r) - self.delta / 2))

    def recession(self, direction: Array) -> tuple[Data, Array]:
        slope = self.delta * jnp.sum(self.weighted(abs(self.F.apply(direction))))
        return slope, jnp.zeros_like(direction)


@pytree
class SquaredHinge(Loss):
    """|max(b - F x, 0)|^2 / 2, for an (m, n) matrix or operator F and b of the shape of F x.

    `weights` (m,) multiplies the loss of each row, and `offset` is added to F x.

    >>> float(SquaredHinge([[1.0], [-1.0]], [0.0, 0.0])([2.0]))
    2.0
    """

    F: Data
    b: Data
    weights: Data = None
    offset: Data = None

    def loss(self, predictor: Array) -> Array:
        return jnp.where(predictor < self.b, self.b - predictor, 0) ** 2 / 2

    def rising_part(self, image: Array) -> Array:
        return jnp.minimum(image, 0)
