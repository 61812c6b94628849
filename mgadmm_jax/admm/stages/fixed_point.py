"""(17) as a fixed-point map, for an accelerator to wrap.

The map is cut between the x- and y-updates. There its argument is the relaxed multiplier t of
Douglas-Rachford splitting, with any block that a proximal term remembers, and the map is averaged
at every point, extrapolated ones too. That is not so for (x, y, z).
"""

import dataclasses
from typing import Any

import jax.numpy as jnp

from ...base.pytrees import Tree
from ...operators.dual import OwnMetric
from ..metrics import DiagonalMetric
from ..updates import Midpoint
from .stage import Step


def _remembered(step: Step) -> list[tuple[int, int]]:
    """The side and index of each block whose old value enters the next step."""
    return [
        (s, i)
        for s, (side, metrics) in enumerate(zip(step.form.sides, step.scheme.metrics, strict=True))
        for i, metric in enumerate(metrics)
        if not (metric.exact and side.traits.quadratic and i == len(metrics) - 1)
    ]


def argument_of(step: Step, midpoint: Midpoint) -> Tree:
    """What the map acts on. An image rides along unless it costs nothing to recompute."""
    parts: list[Any] = []
    for s, i in _remembered(step):
        at, A = (midpoint.x, midpoint.y)[s], step.form.sides[s].operators[i]
        parts.append((at.blocks[i], at.images[i] if A.diagonal is None else None))
    return midpoint.t, parts


def with_argument(step: Step, midpoint: Midpoint, argument: Tree) -> Midpoint:
    (t, parts), variables = argument, [midpoint.x, midpoint.y]
    for (s, i), (block, image) in zip(_remembered(step), parts, strict=True):
        at = variables[s]
        image = step.form.sides[s].operators[i].apply(block) if image is None else image
        variables[s] = dataclasses.replace(
            at,
            blocks=(*at.blocks[:i], block, *at.blocks[i + 1 :]),
            images=(*at.images[:i], image, *at.images[i + 1 :]),
        )
    return Midpoint(variables[0], variables[1], t)


def metric_of(step: Step, midpoint: Midpoint) -> Tree:
    """Weights for the norm in which the map is averaged: |t|^2 / sigma + |x|_S^2 + |y|_T^2."""
    scheme, penalty = step.scheme, step.sigma * step.scheme.weights
    parts = []
    for s, i in _remembered(step):
        metric, A = scheme.metrics[s][i], step.form.sides[s].operators[i]
        majorizer_scale = (midpoint.x, midpoint.y)[s].majorizer_scale
        on_block = majorizer_scale * step.scaling.diagonals[s][i].curvature
        # In a sweep, sigma |A_i x_i|^2 bounds the sGS term of every block but the last.
        on_image = penalty * (i < len(scheme.metrics[s]) - 1)
        if isinstance(A, OwnMetric):
            on_block, on_image = jnp.zeros_like(step.sigma), penalty
        elif isinstance(metric, DiagonalMetric) and not metric.exact:
            on_block, on_image = metric.entries(majorizer_scale, step.sigma), on_image - penalty
        if A.diagonal is not None:
            on_block, on_image = on_block + on_image * A.diagonal**2, None
        parts.append((on_block, on_image))
    return 1 / penalty, parts
