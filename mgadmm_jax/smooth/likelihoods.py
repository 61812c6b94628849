"""The losses of counts and amounts, and of several classes."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np

from ..base.arrays import as_array, data_shape, fit, is_traced, namespace
from ..base.pytrees import Array, Data, Shape, pytree
from ..base.reader import Reader
from ..operators.structured import as_operator
from .losses import Loss
from .term import Traits


@pytree
class Tweedie(Loss):
    """Half the Tweedie deviance of y at the mean mu = exp(F x), up to a constant.

    That is the sum of mu^(2 - power) / (2 - power) - y mu^(1 - power) / (1 - power), with log(mu)
    for mu^0 / 0. A power of 1 is Poisson's loss, and 2 is Gamma's. Only between them is it convex.

    Args:
        F: an (m, n) matrix or operator.
        y: (m,), not negative, and positive if the power is 2.
        power: a scalar in [1, 2].
        weights: (m,), which multiply the loss of each row.
        offset: added to F x, such as the logarithm of an exposure.

    >>> float(Tweedie([[1.0]], [3.0], 1)([0.0]))
    1.0
    """

    F: Data
    y: Data
    power: Data = 1.0
    weights: Data = None
    offset: Data = None
    target_name = "y"
    piecewise_quadratic = False

    def read_fields(self, reader: Reader, name: str, image: Shape) -> dict[str, Data]:
        power = reader.array(f"{name}.power", self.power, ())
        reader.require((power >= 1) & (power <= 2), f"{name}.power must lie between 1 and 2")
        y = reader.weight(f"{name}.y", self.y, image)
        reader.require((y > 0) | (power < 2), f"{name}.y must be positive if the power is 2")
        return {"y": y, "power": power}

    @property
    def curvature_bound(self) -> Data:  # type: ignore[override]
        """There is no bound. This is the curvature at the mean of y, which backtracking raises."""
        mean = self.y.mean()
        return namespace(mean).where(mean > 0, mean, 1) ** (2 - self.power)

    @property
    def traits(self) -> Traits:
        return dataclasses.replace(super().traits, trusted=False)

    def loss(self, predictor: Array) -> Array:
        if self.weights is not None:  # A row that is switched off may hold any number.
            limit = np.log(float(jnp.finfo(predictor.dtype).max)) / 2
            predictor = jnp.where(self.weights == 0, jnp.clip(predictor, -limit, limit), predictor)
        rising, falling = (_power_over_exponent(predictor, k - self.power) for k in (2, 1))
        return rising - self.y * falling

    def rising_part(self, image: Array) -> Array:
        return jnp.where((image > 0) | (self.y > 0), image, 0)


def _power_over_exponent(logarithm: Array, exponent: Array) -> Array:
    """mu^exponent / exponent. At zero, its limit but for a constant, with the right derivatives."""
    vanishes = exponent == 0
    power = jnp.exp(exponent * logarithm) / jnp.where(vanishes, 1, exponent)
    return jnp.where(vanishes, logarithm * (1 + exponent / 2 * logarithm), power)


@pytree
class Multinomial(Loss):
    """The cross-entropy -sum_i log softmax((F x)_i)[labels_i], for x of shape (n, classes).

    Args:
        F: an (m, n) matrix or operator.
        labels: (m,), integers from 0. The largest gives the number of classes, unless `x_shape`
            or `x0` does. Traced labels need one of those.
        weights: (m,), which multiply the loss of each row.
        offset: added to F x, which has the shape (m, classes).

    >>> round(float(Multinomial([[1.0]], [2])([[0.0, 0.0, 0.0]])), 4)
    1.0986
    """

    F: Data
    labels: Data
    weights: Data = None
    offset: Data = None
    target_name = "labels"
    curvature_bound = 0.5
    piecewise_quadratic = False

    def variable_shape(self) -> Shape | None:
        if is_traced(self.labels):
            return None
        largest = np.nan_to_num(np.asarray(as_array("labels", self.labels), float), posinf=0)
        classes = max(int(largest.max(initial=0)) + 1, 2)
        return as_operator(self.F).domain((*data_shape(self.labels)[:1], classes))

    def read_fields(self, reader: Reader, name: str, image: Shape) -> dict[str, Data]:
        labels = as_array(f"{name}.labels", self.labels)
        # Within a tree of variables, F x is flat.
        rows = image[0] if len(image) > 1 else max(labels.size, 1)
        labels, classes = fit(f"{name}.labels", labels, (rows,)), math.prod(image) // rows
        if len(image) > 2 or classes < 2 or rows * classes != math.prod(image):
            raise ValueError(
                f"{name} needs x of shape (n, classes) and a label for each row of F x, but F x "
                f"has shape {image} for {labels.size} labels"
            )
        if len(image) > 1 and np.shape(self.weights)[1:] not in ((), (1,)):
            raise ValueError(f"{name}.weights needs one weight for each row")
        known = (labels >= 0) & (labels < classes) & (labels % 1 == 0)
        reader.require(known, f"{name}.labels must be integers from 0 to {classes - 1}")
        return {"labels": labels.astype(np.int32)}

    def loss(self, predictor: Array) -> Array:
        scores = self._by_rows(predictor)
        losses = jnp.where(self._is_label(scores), -jax.nn.log_softmax(scores), 0)
        return losses.reshape(predictor.shape)

    def second_derivative(self, predictor: Array) -> Array:
        shares = self.coupling(predictor)
        return shares * (1 - shares)

    def coupling(self, predictor: Array) -> Array:
        return jax.nn.softmax(self._by_rows(predictor)).reshape(predictor.shape)

    def rising_part(self, image: Array) -> Array:
        scores = self._by_rows(image)
        own = self._is_label(scores)
        leads = jnp.maximum(scores - jnp.sum(own * scores, axis=1, keepdims=True), 0)
        return (leads - own * jnp.sum(leads, axis=1, keepdims=True)).reshape(image.shape)

    def _by_rows(self, entries: Array) -> Array:
        return entries.reshape(len(self.labels), -1)

    def _is_label(self, scores: Array) -> Array:
        return self.labels[:, None] == jax.lax.broadcasted_iota(np.int32, scores.shape, 1)
