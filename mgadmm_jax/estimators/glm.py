"""Generalised linear models with an elastic net, and with any further penalty or constraint."""

import numbers
import warnings
from typing import Any, Self

import numpy as np
import sklearn.exceptions
from scipy.special import log_softmax
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.metrics import accuracy_score, d2_tweedie_score, r2_score
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from ..base.arrays import refuse_categories, refuse_gaps
from ..base.pytrees import Data, Shape
from ..many.path import solve_path
from ..results.status import quietly
from . import families
from .glm_data import GLMPath, Samples
from .outcomes import require_usable

FAMILIES = ("gaussian", "poisson", "gamma", "tweedie", "huber", "quantile")
# The last alpha of a grid over its first: with more features than samples, and otherwise.
GRID_RANGES = 1e-2, 1e-3
LEAST_L1_RATIO = 1e-3  # for the first alpha, since a ridge alone never gives zero
_READING: dict[str, Any] = {"accept_sparse": ("csr", "csc"), "dtype": np.float64}


class GLM(BaseEstimator):
    """What the regressor, the classifier and their cross-validated variants share."""

    alpha: float
    l1_ratio: float
    penalty: Any
    fit_intercept: bool
    tol: float
    max_iter: int

    def fit(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> Self:
        """Fit X (m, n) and y (m,). `offset` is added to the linear predictor X w + b."""
        _require("alpha", self.alpha, 0, np.inf)
        samples = self._samples(X, y, sample_weight, offset)
        self._keep(self._solved(samples, np.array([self.alpha], float)), 0)
        return self

    def path(
        self, X: Any, y: Any, alphas: Any = 100, sample_weight: Any = None, offset: Any = None
    ) -> GLMPath:
        """The fits for several values of alpha, from the largest down, each started from the last.

        `alphas` lists them, or counts those of a logarithmic grid. That runs down from where all
        coefficients are zero to a thousandth of it, or a hundredth if X is wider than it is tall.
        Each entry of `coefs` and `intercepts` is like `coef_` and `intercept_`. The estimator
        itself is not changed.
        """
        twin = type(self)(**self.get_params(deep=False))
        samples = twin._samples(X, y, sample_weight, offset)
        return twin._as_attributes(twin._solved(samples, twin._grid(samples, alphas)))

    def _family_of(self, y: np.ndarray, weights: np.ndarray) -> tuple[families.Family, np.ndarray]:
        """The family, and y as that takes it."""
        raise NotImplementedError

    def _as_attributes(self, path: GLMPath) -> GLMPath:
        return path

    def _samples(self, X: Any, y: Any, sample_weight: Any, offset: Any) -> Samples:
        _require("l1_ratio", self.l1_ratio, 0, 1)
        if not (self.penalty is None or hasattr(self.penalty, "prox")):
            raise TypeError(f"penalty must be a term from mgadmm_jax.prox, not {self.penalty!r}")
        _refuse_misreadings(X=X, y=y)
        X, y = validate_data(self, X, y, y_numeric=isinstance(self, RegressorMixin), **_READING)
        weights = _beside_samples(
            "sample_weight", 1 if sample_weight is None else sample_weight, y.shape
        )
        if (weights < 0).any():
            raise ValueError(f"sample_weight is negative in row {np.argmax(weights < 0)}")
        if not weights.any():
            raise ValueError(
                "sample_weight is zero in all rows; at least one weight must be positive"
            )
        family, y = self._family_of(y, weights)
        if offset is not None:
            offset = _beside_samples("offset", offset, (len(y), *family.outputs))
        self._family = family
        return Samples(family, X, y, weights / weights.sum(), offset, bool(self.fit_intercept))

    def _grid(self, samples: Samples, alphas: Any) -> np.ndarray:
        if isinstance(alphas, numbers.Integral):
            _require("alphas", alphas, 1, np.inf)
            first = (
                samples.weighed.largest_alpha(self.penalty) / max(self.l1_ratio, LEAST_L1_RATIO)
                or 1
            )
            last = first * GRID_RANGES[samples.X.shape[0] >= samples.X.shape[1]]
            return np.geomspace(first * (1 + 1e-9), last, int(alphas))
        grid = np.asarray(alphas, float)
        if grid.ndim != 1 or not grid.size or not np.all((grid >= 0) & (grid < np.inf)):
            raise ValueError("alphas must be a count, or a list of finite numbers from 0 up")
        return -np.sort(-grid)

    def _solved(self, samples: Samples, alphas: np.ndarray, has_best_fit: bool = True) -> GLMPath:
        samples = samples.weighed
        with quietly():
            result = solve_path(
                lambda alpha: samples.problem(float(alpha), self.l1_ratio, self.penalty),
                alphas,
                tol=self.tol,
                max_iter=self.max_iter,
            )
        require_usable(result, type(self).__name__, "")
        if np.any(result.no_minimiser) and has_best_fit:
            text = f"{self._no_minimiser} The coefficients' size is arbitrary: raise alpha."
            warnings.warn(text, sklearn.exceptions.ConvergenceWarning, stacklevel=3)
        self.n_iter_ = int(np.sum(result.iterations + result.finishing_steps))
        path = samples.path(alphas, result.solution.x)
        if samples.family.outputs and self.penalty is None:  # Nothing else fixes this shift.
            path = path._replace(
                coefs=path.coefs
                - path.coefs.mean(axis=2, keepdims=True) * (alphas == 0)[:, None, None]
            )
        return path

    _no_minimiser = "No best fit seems to exist, as when a level has only zero counts."

    def _keep(self, path: GLMPath, index: int) -> None:
        _, coefs, intercepts = self._as_attributes(path)
        self.coef_, self.intercept_ = coefs[index].copy(), intercepts[index].copy()

    def _predictor(self, X: Any, offset: Any) -> np.ndarray:
        check_is_fitted(self, "coef_")
        _refuse_misreadings(X=X)
        found = validate_data(self, X, reset=False, **_READING) @ self.coef_.T + self.intercept_
        found = found.reshape(len(found), *self._family.outputs)
        return found if offset is None else found + _beside_samples("offset", offset, found.shape)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


class GLMRegressor(RegressorMixin, GLM):
    """A generalised linear model. Over coefficients w and a free intercept, it minimises

        the weighted mean loss + alpha (l1_ratio |w|_1 + (1 - l1_ratio) w'w / 2) + penalty(w)

    X may be a frame or a SciPy sparse matrix, which stays sparse. Its columns need not be
    standardised, but the penalties see them in their own units.

    Args:
        family: "gaussian" is half the squared error. "poisson", "gamma" and "tweedie" are half the
            deviance, with a log link. "huber" is `smooth.Huber`'s loss, and "quantile" the pinball
            loss.
        penalty: any term from `prox`, or a sum of them, on the coefficients w (n,).
        power: Tweedie's, in [1, 2].
        delta: where Huber's loss turns linear, in the units of y.
        quantile: between 0 and 1.
        tol, max_iter: as in `solve`.

    `fit` sets `coef_` (n,), with exact zeros, `intercept_` and `n_iter_`. For an exposure, pass
    `offset=np.log(exposure)` to `fit`, `predict` and `score`.

    >>> from mgadmm_jax import prox
    >>> X, y = [[1, 0], [0, 1], [0, 0]], [8, 1, 2]
    >>> model = GLMRegressor("poisson", alpha=0, penalty=prox.NonNegative()).fit(X, y)
    >>> model.predict(X).round(3).tolist()
    [8.0, 1.5, 1.5]
    """

    def __init__(
        self,
        family: str = "gaussian",
        alpha: float = 1.0,
        l1_ratio: float = 1.0,
        penalty: Any = None,
        fit_intercept: bool = True,
        *,
        power: float = 1.5,
        delta: float = 1.0,
        quantile: float = 0.5,
        tol: float = 1e-6,
        max_iter: int = 100_000,
    ) -> None:
        self.family, self.alpha, self.l1_ratio = family, alpha, l1_ratio
        self.penalty, self.fit_intercept = penalty, fit_intercept
        self.power, self.delta, self.quantile = power, delta, quantile
        self.tol, self.max_iter = tol, max_iter

    def predict(self, X: Any, offset: Any = None) -> np.ndarray:
        """The mean, or the quantile, for each row of X (m, n)."""
        predictor = self._predictor(X, offset)
        return self._family.mean(predictor)

    def score(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> float:
        """R^2, or with a log link the share of the deviance that is explained."""
        means, family = self.predict(X, offset), self._family
        if isinstance(family, families.Tweedie):
            return d2_tweedie_score(y, means, sample_weight=sample_weight, power=family.power)
        return r2_score(y, means, sample_weight=sample_weight)

    def _family_of(self, y: np.ndarray, weights: np.ndarray) -> tuple[families.Family, np.ndarray]:
        y = check_array(y, ensure_2d=False, dtype=np.float64, input_name="y")
        if not (isinstance(self.family, str) and self.family in FAMILIES):
            raise ValueError(f"family must be one of {FAMILIES}, not {self.family!r}")
        if self.family == "gaussian":
            return families.Gaussian(), y
        if self.family == "huber":
            return families.Huber(_require("delta", self.delta, 0, np.inf, strictly=True)), y
        if self.family == "quantile":
            return families.Quantile(_require("quantile", self.quantile, 0, 1, strictly=True)), y
        power = {"poisson": 1.0, "gamma": 2.0}.get(self.family) or _require(
            "power", self.power, 1, 2
        )
        if (bad := y <= 0 if power == 2 else y < 0).any():
            wanted = "be positive" if power == 2 else "not be negative"
            raise ValueError(
                f"y must {wanted} for the {self.family} family, but row {bad.argmax()} holds "
                f"{y[bad.argmax()]:g}"
            )
        return families.Tweedie(power), y

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.family in ("poisson", "gamma", "tweedie")
        return tags


class GLMClassifier(ClassifierMixin, GLM):
    """`GLMRegressor` with the logistic loss, or with the multinomial one for more than two classes.

    The classes may be of any type. With K > 2 of them, `penalty` acts on w of shape (n, K), and an
    offset has the shape (m, K).

    `fit` sets `classes_`, `coef_` (1, n) or (K, n), `intercept_` (1,) or (K,), and `n_iter_`. It
    warns if the classes are separable, so that no best fit exists.

    >>> GLMClassifier().fit([[0], [1], [3], [4]], list("aabb")).predict([[1.5], [5]]).tolist()
    ['a', 'b']
    """

    _no_minimiser = "The classes seem to be separable, or separated in part, so no best fit exists."

    def __init__(
        self,
        alpha: float = 0.01,
        l1_ratio: float = 1.0,
        penalty: Any = None,
        fit_intercept: bool = True,
        *,
        tol: float = 1e-6,
        max_iter: int = 100_000,
    ) -> None:
        self.alpha, self.l1_ratio, self.penalty = alpha, l1_ratio, penalty
        self.fit_intercept, self.tol, self.max_iter = fit_intercept, tol, max_iter

    def decision_function(self, X: Any, offset: Any = None) -> np.ndarray:
        """The linear predictor: (m,) for the second of two classes, and otherwise (m, K)."""
        return self._predictor(X, offset)

    def predict_proba(self, X: Any, offset: Any = None) -> np.ndarray:
        """The probability (m, K) of each class."""
        predictor = self._predictor(X, offset)
        return self._family.mean(predictor)

    def predict_log_proba(self, X: Any, offset: Any = None) -> np.ndarray:
        """The logarithm (m, K) of `predict_proba`, which stays finite where that underflows."""
        scores = self._predictor(X, offset)
        return log_softmax(scores if scores.ndim > 1 else np.c_[0 * scores, scores], axis=1)

    def predict(self, X: Any, offset: Any = None) -> np.ndarray:
        """The likeliest class of each row of X (m, n)."""
        likeliest = self.predict_proba(X, offset).argmax(axis=1)
        return self.classes_[likeliest]

    def score(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> float:
        """The share of rows whose class is predicted rightly."""
        return accuracy_score(y, self.predict(X, offset), sample_weight=sample_weight)

    def _family_of(self, y: np.ndarray, weights: np.ndarray) -> tuple[families.Family, np.ndarray]:
        check_classification_targets(y)
        classes, y = np.unique(y, return_inverse=True)
        if len(present := classes[np.bincount(y, weights) > 0].tolist()) < 2:
            raise ValueError(f"y holds only one class, {present[0]!r}; at least two are needed")
        self.classes_ = classes
        return families.Multinomial(len(classes)) if len(classes) > 2 else families.Binomial(), y

    def _as_attributes(self, path: GLMPath) -> GLMPath:
        alphas, coefs, intercepts = path
        coefs = coefs.reshape(*coefs.shape[:2], -1).swapaxes(1, 2)
        return GLMPath(alphas, coefs, intercepts.reshape(len(alphas), -1))


def _require(name: str, value: Any, low: float, high: float, strictly: bool = False) -> float:
    inside = isinstance(value, numbers.Real) and low <= float(value) <= high and value != np.inf
    if not inside or (strictly and value in (low, high)):
        ends = f"{'[('[strictly]}{low:g}, {high:g}{'])'[strictly or high == np.inf]}"
        raise ValueError(f"{name} must be a number in {ends}, not {value!r}")
    return float(value)


def _refuse_misreadings(**data: Any) -> None:
    """scikit-learn would read the numbers under a mask, and the codes of categories."""
    for name, array in data.items():
        refuse_categories(name, array)
        if np.ma.isMaskedArray(array):
            refuse_gaps(name, array)


def _beside_samples(name: str, values: Data, shape: Shape) -> np.ndarray:
    """A number for all samples, or an array of this shape."""
    _refuse_misreadings(**{name: values})
    if isinstance(values, numbers.Real):
        values = np.full(shape, values)
    array = check_array(values, ensure_2d=False, dtype=np.float64, input_name=name)
    if array.shape != shape:
        raise ValueError(f"{name} has shape {array.shape}, but {shape} is needed")
    return array
