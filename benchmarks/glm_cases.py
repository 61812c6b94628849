"""Elastic-net fits with an intercept: wide, tall and sparse, on generated data and on genes."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import scipy.special

from . import datasets

# Rows, columns, the correlation of neighbours, and alpha over the one that leaves no coefficient.
WIDE = (
    (200, 5000, 0.5, 0.05),
    (200, 5000, 0.95, 0.02),
    (1000, 10_000, 0.5, 0.1),
    (1000, 10_000, 0.95, 0.02),
    (2000, 20_000, 0.8, 0.05),
)
WIDE_FAMILIES = ("gaussian", "binomial")
TRUE_FEATURES = 50


class Case(NamedTuple):
    """X is stored by columns, which is best for every solver. Classes are 0 and 1."""

    family: str
    X: Any
    y: np.ndarray
    l1_ratio: float
    alphas: np.ndarray

    def objectives(self, coefs: np.ndarray, intercepts: np.ndarray) -> np.ndarray:
        """For a row of coefficients at each alpha. A perfect prediction has the loss zero."""
        predictor, y = self.X @ coefs.T + intercepts, self.y[:, None]
        if self.family == "gaussian":
            losses = (predictor - y) ** 2 / 2
        elif self.family == "binomial":
            losses = np.logaddexp(0, predictor) - y * predictor
        else:
            losses = scipy.special.kl_div(y, np.exp(predictor))
        penalties = self.l1_ratio * abs(coefs) + (1 - self.l1_ratio) * coefs**2 / 2
        return losses.mean(axis=0) + self.alphas * penalties.sum(axis=1)


def correlated(rng: np.random.Generator, rows: int, columns: int, correlation: float) -> Any:
    """Each column is a mix of its neighbour and fresh noise."""
    X = np.asfortranarray(rng.normal(size=(columns, rows)).T)
    for column in range(1, columns):
        X[:, column] *= np.sqrt(1 - correlation**2)
        X[:, column] += correlation * X[:, column - 1]
    return X


def genes() -> tuple[np.ndarray, np.ndarray]:
    """A factor of the genes' covariance. The first gene is the response."""
    values, vectors = np.linalg.eigh(datasets.covariance("er692"))
    kept = values > 1e-8 * values[-1]
    factor = (vectors[:, kept] * np.sqrt(values[kept])).T
    # Mixed, since the eigenvectors' rows differ in size as samples do not.
    mixing = np.linalg.qr(np.random.default_rng(0).normal(size=(len(factor),) * 2))[0]
    samples = np.sqrt(len(factor)) * mixing @ factor
    return np.asfortranarray(samples[:, 1:]), samples[:, 0]


def _case(family: str, X: Any, y: np.ndarray, shares: Any, l1_ratio: float = 1.0) -> Case:
    y = 1.0 * (y > 0) if family == "binomial" else y
    largest = abs(X.T @ (y - y.mean())).max() / (len(y) * l1_ratio)
    return Case(family, X, y, l1_ratio, largest * np.atleast_1d(shares))


def _wide_data(rows: int, columns: int, correlation: float) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    X = correlated(rng, rows, columns, correlation)
    true = X[:, :: columns // TRUE_FEATURES]
    return X, true @ rng.normal(size=true.shape[1]) + rng.normal(size=rows)


def wide(quick: bool) -> Iterator[tuple[str, Case]]:
    for *shape, share in [(30, 100, 0.5, 0.1)] if quick else WIDE:
        X, y = _wide_data(*shape)  # type: ignore[arg-type]
        for family in WIDE_FAMILIES:
            yield "{}, {} x {}, {}".format(family, *shape), _case(family, X, y, share)
    for family in () if quick else WIDE_FAMILIES:
        yield f"{family}, genes", _case(family, *genes(), 0.02)


def paths(quick: bool) -> Iterator[tuple[str, Case]]:
    """100 penalties, down to a hundredth of the first."""
    for *shape, _ in [(30, 100, 0.5, 0)] if quick else (WIDE[0], WIDE[3]):
        X, y = _wide_data(*shape)  # type: ignore[arg-type]
        for family in WIDE_FAMILIES:
            shares = np.geomspace(1, 0.01, 3 if quick else 100)
            yield "{}, {} x {}, {}".format(family, *shape), _case(family, X, y, shares)


def tall(quick: bool) -> Iterator[tuple[str, Case]]:
    rng = np.random.default_rng(0)
    X = correlated(rng, *(200, 5) if quick else (100_000, 100), 0.5)
    signal = X @ (rng.normal(size=X.shape[1]) * (rng.random(X.shape[1]) < 0.5)) / 8
    yield "poisson", _case("poisson", X, 1.0 * rng.poisson(np.exp(signal)), 0.01, 0.5)
    yield "binomial", _case("binomial", X, 2 * signal + rng.logistic(size=len(X)), 0.01, 0.5)


def sparse(quick: bool) -> Iterator[tuple[str, Case]]:
    """A few columns are common and most are rare, as words are."""
    rng = np.random.default_rng(0)
    rows, columns, entries = (400, 200, 2000) if quick else (100_000, 50_000, 2_000_000)
    places = rng.integers(rows, size=entries), (columns * rng.random(entries) ** 2).astype(int)
    coordinates = tuple(own.astype(np.int32) for own in places)
    X = scipy.sparse.csc_array((rng.exponential(size=entries), coordinates), (rows, columns))
    y = X @ (rng.normal(size=columns) * (rng.random(columns) < 0.1)) + rng.normal(size=rows)
    for family in WIDE_FAMILIES:
        yield family, _case(family, X, y - np.median(y), 0.01)
