"""The families of generalised linear models: each one's loss, link and intercept-only fit.

The solver gets `terms`. The rest is NumPy, for a start, a grid of penalties and held-out scores.
"""

import abc
import dataclasses
from typing import Any

import numpy as np
import scipy.special

from .. import smooth
from ..base.pytrees import Data, pytree
from ..prox.kinks import Kinked


class Family(abc.ABC):
    """`weights` add up to 1. A predictor has the shape (m, *outputs)."""

    outputs: tuple[int, ...] = ()

    @abc.abstractmethod
    def terms(self, F: Any, y: np.ndarray, weights: np.ndarray, offset: Data) -> tuple[Any, Any]:
        """The loss as a part of f and of p, of which one is None. F x and `offset` are flat."""

    @abc.abstractmethod
    def intercept(self, y: np.ndarray, weights: np.ndarray, offset: Data) -> Data:
        """The intercept of the fit without features, or about that."""

    @abc.abstractmethod
    def losses(self, predictor: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The loss of each sample. A perfect prediction has zero."""

    @abc.abstractmethod
    def slopes(self, predictor: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The derivatives of those."""

    def has_exact_intercept(self, offset: Data) -> bool:
        return True

    def ties(self, predictor: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The samples whose loss has a kink here."""
        return np.zeros(len(y), bool)

    def mean(self, predictor: np.ndarray) -> np.ndarray:
        return predictor


class Gaussian(Family):
    def terms(self, F: Any, y: np.ndarray, weights: np.ndarray, offset: Data) -> tuple[Any, Any]:
        return smooth.LeastSquares(F, y, weights, offset), None

    def intercept(self, y: np.ndarray, weights: np.ndarray, offset: Data) -> Data:
        return weights @ (y - offset)

    def losses(self, predictor: np.ndarray, y: np.ndarray) -> np.ndarray:
        return (predictor - y) ** 2 / 2

    def slopes(self, predictor: np.ndarray, y: np.ndarray) -> np.ndarray:
        return predictor - y


@dataclasses.dataclass
class Huber(Family):
    delta: float

    def terms(self, F: Any, y: np.ndarray, weights: np.ndarray, offset: Data) -> tuple[Any, Any]:
        return smooth.Huber(F, y, self.delta, weights, offset), None

    def intercept(self, y: np.ndarray, weights: np.ndarray, offset: Data) -> Data:
        return Quantile(0.5).intercept(y, weights, offset)

    def has_exact_intercept(self, offset: Data) -> bool:
        return False

    def losses(self, predictor: np.ndarray, y: np.ndarray) -> np.ndarray:
        return scipy.special.huber(self.delta, predictor - y)

    def slopes(self, predictor: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.clip(predictor - y, -self.delta, self.delta)


@pytree
class _Slopes(Kinked):
    """-below x where x is negative, and above x elsewhere."""

    below: Data
    above: Data
    slopes = property(lambda self: (-self.below, self.above))


@dataclasses.dataclass
class Quantile(Family):
    level: float

    def terms(self, F: Any, y: np.ndarray, weights: np.ndarray, offset: Data) -> tuple[Any, Any]:
        pinball = _Slopes(self.level * weights, (1 - self.level) * weights)
        return None, pinball.of(F, -y if offset is None else offset - y)

    def intercept(self, y: np.ndarray, weights: np.ndarray, offset: Data) -> Data:
        return np.quantile(y - offset, self.level, weights=weights, method="inverted_cdf")

    def losses(self, predictor: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self.slopes(predictor, y) * (predictor - y)

    def slopes(self, predictor: np.ndarray, y: np.ndarray) -> np.ndarray:
        return (predictor >= y) - self.level

    def ties(self, predictor: np.ndarray, y: np.ndarray) -> np.ndarray:
        return abs(predictor - y) <= 1e-12 * (abs(y) + np.median(abs(predictor)))


@dataclasses.dataclass
class Tweedie(Family):
    power: float

    def terms(self, F: Any, y: np.ndarray, weights: np.ndarray, offset: Data) -> tuple[Any, Any]:
        return smooth.Tweedie(F, y, self.power, weights, offset), None

    def intercept(self, y: np.ndarray, weights: np.ndarray, offset: Data) -> Data:
        observed, expected = (
            scipy.special.logsumexp((k - self.power) * (offset + 0 * y), b=own)
            for k, own in ((1, weights * y), (2, weights))
        )
        return observed - expected if observed > -np.inf else 0.0

    def losses(self, predictor: np.ndarray, y: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            ratio = np.exp(predictor) / np.where(y > 0, y, 1)
        rising, falling = (scipy.special.boxcox(ratio, k - self.power) for k in (2, 1))
        at_zero = ratio ** (2 - self.power) / ((2 - self.power) or 1)
        return np.where(y > 0, y ** (2 - self.power) * (rising - falling), at_zero)

    def slopes(self, predictor: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.exp((1 - self.power) * predictor) * (np.exp(predictor) - y)

    def mean(self, predictor: np.ndarray) -> np.ndarray:
        return np.exp(predictor)


class Binomial(Family):
    """y is 0 or 1."""

    def terms(self, F: Any, y: np.ndarray, weights: np.ndarray, offset: Data) -> tuple[Any, Any]:
        return smooth.Logistic(F, 2 * y - 1, weights, offset), None

    def intercept(self, y: np.ndarray, weights: np.ndarray, offset: Data) -> Data:
        return np.nan_to_num(scipy.special.logit(weights @ y) - np.mean(offset), posinf=0, neginf=0)

    def has_exact_intercept(self, offset: Data) -> bool:
        return offset is None

    def losses(self, predictor: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.logaddexp(0, (1 - 2 * y) * predictor)

    def slopes(self, predictor: np.ndarray, y: np.ndarray) -> np.ndarray:
        return scipy.special.expit(predictor) - y

    def mean(self, predictor: np.ndarray) -> np.ndarray:
        return scipy.special.expit(np.column_stack([-predictor, predictor]))


class Multinomial(Family):
    """y holds the numbers of the classes."""

    def __init__(self, classes: int) -> None:
        self.outputs = (classes,)

    def terms(self, F: Any, y: np.ndarray, weights: np.ndarray, offset: Data) -> tuple[Any, Any]:
        return smooth.Multinomial(F, y, np.repeat(weights, *self.outputs), offset), None

    def intercept(self, y: np.ndarray, weights: np.ndarray, offset: Data) -> Data:
        shares = np.bincount(y, weights, *self.outputs)
        return np.log(np.maximum(shares, shares[shares > 0].min()))

    def has_exact_intercept(self, offset: Data) -> bool:
        return offset is None

    def losses(self, predictor: np.ndarray, y: np.ndarray) -> np.ndarray:
        return -scipy.special.log_softmax(predictor, axis=1)[np.arange(len(y)), y]

    def slopes(self, predictor: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self.mean(predictor) - (y[:, None] == np.arange(*self.outputs))

    def mean(self, predictor: np.ndarray) -> np.ndarray:
        return scipy.special.softmax(predictor, axis=1)
