"""Penalised likelihoods on raw tables, as plain callables. The intercept is x[0], and is free."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mgadmm_jax import Problem, prox

from . import datasets

TABLES = ("spambase", "california_housing")
LOSSES = ("logistic", "Poisson", "Gamma", "Huber", "softmax")
PENALTIES = ("l1", "groups", "signs", "ball", "differences")
CLASSES = 3
GROUP_LENGTH = 4


class Fit(NamedTuple):
    """The summed loss of the predictor F x, plus a penalty on x[1:]."""

    loss: str
    penalty: str
    F: np.ndarray
    y: np.ndarray  # for softmax, a row of indicators for each sample
    weight: float  # of the penalty, or the ball's radius
    delta: float  # Huber's

    @property
    def shape(self) -> tuple[int, ...]:
        return self.F.shape[1], *self.y.shape[1:]

    @property
    def labels(self) -> np.ndarray:
        """Each slope's group: a feature across the classes, or some neighbouring features."""
        features = np.indices(self.shape)[0][:-1]
        return features if self.loss == "softmax" else features // GROUP_LENGTH


def fit(table: str, loss: str, penalty: str, rows: int | None = None) -> Fit:
    """The response is the table's last numerical column, or its label, or classes cut from it."""
    data = datasets.regression_table(table)
    data = data[:: 1 if rows is None else len(data) // rows]
    if table == "spambase":
        data = data[:, 1:] if loss == "logistic" else data[:, 1:-1]
    X, y = data[:, :-1], data[:, -1]
    if loss == "logistic":
        y = 1.0 * (y > y.mean())
    if loss == "softmax":
        y = np.eye(CLASSES)[np.digitize(y, np.quantile(y, np.arange(1, CLASSES) / CLASSES))]
    spread = float(np.median(abs(y - np.median(y)))) if loss in ("Poisson", "Huber") else 1.0
    radius = 0.2 * (spread if loss == "Huber" else 1)
    weight = radius if penalty == "ball" else 2e-3 * len(y) * spread
    return Fit(loss, penalty, np.column_stack([np.ones(len(X)), X]), y, weight, spread)


def _loss(case: Fit) -> Callable[[jax.Array], jax.Array]:
    y, delta = case.y, case.delta
    return {
        "logistic": lambda eta: jnp.logaddexp(0, eta) - y * eta,
        "Poisson": lambda eta: jnp.exp(eta) - y * eta,
        "Gamma": lambda eta: eta + y * jnp.exp(-eta),
        "Huber": lambda eta: jnp.where(
            abs(eta - y) < delta, (eta - y) ** 2 / 2, delta * (abs(eta - y) - delta / 2)
        ),
        "softmax": lambda eta: -y * jax.nn.log_softmax(eta),
    }[case.loss]


def statement(case: Fit) -> Problem:
    loss = _loss(case)
    penalty = {
        "l1": lambda: prox.L1(case.weight).of(lambda x: x[1:]),
        "groups": lambda: prox.GroupNorm(case.labels, case.weight).of(lambda x: x[1:]),
        "signs": lambda: prox.NonNegative().of(lambda x: x[1:]),
        "ball": lambda: prox.L2Ball(case.weight).of(lambda x: x[1:]),
        "differences": lambda: prox.L1(case.weight).of(lambda x: jnp.diff(x[1:], axis=0)),
    }[case.penalty]()
    return Problem(f=lambda x: loss(case.F @ x).sum(), p=penalty, x_shape=case.shape)
