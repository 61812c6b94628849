"""What each accelerator is worth, across the models."""

from collections.abc import Iterator
from typing import Any

import mgadmm_jax as mg

from .. import datasets, generators
from ..harness import OURS, Row, Rows, by_case, geometric_mean, time_ours

LIMIT = 20_000


def _cases(quick: bool) -> Iterator[tuple[str, Any]]:
    yield (
        "NearestCorrelation",
        mg.models.NearestCorrelation(generators.invalid_correlation(7 if quick else 50)),
    )
    if quick:
        return
    yield "PenalizedQP square", generators.penalized_qp(300, 300, hinge=False)
    yield "PenalizedQP tall", generators.penalized_qp(300, 150, hinge=True)
    yield "RobustPCA", mg.models.RobustPCA(generators.corrupted_low_rank(80, 4)[0])
    yield "SDP theta", generators.lovasz_theta(30)
    yield "SDP quadratic", generators.weighted_quadratic_sdp(30)
    yield "SDP truss1", datasets.sdplib("truss1")
    yield (
        "InverseCovariance",
        mg.models.InverseCovariance(datasets.covariance("stocks")[:60, :60], 0.1),
    )
    yield "QP control", datasets.control_qp("WHLIPBAL0")
    yield "QP CVXQP1_S", datasets.maros_meszaros("CVXQP1_S")[0]


def switches(quick: bool) -> Rows:
    """Iterations with Anderson's acceleration, Halpern's and none, with polishing off."""
    for case, model in _cases(quick):
        for accelerate in ("anderson", "halpern", False):
            method = mg.MGADMM(accelerate=accelerate, polish=False)
            result, row = time_ours(
                case,
                model,
                f"{OURS} {accelerate or 'none'}",
                repeat=False,
                method=method,
                max_iter=LIMIT,
            )
            yield row | {"verified": bool(result.converged and mg.verify(model, result))}


def relative_iterations(rows: list[Row]) -> dict[str, Any]:
    cases = by_case(rows).values()
    return {
        f"{name} over none, geometric mean": geometric_mean(
            own[f"{OURS} {name}"]["iterations"] / own[f"{OURS} none"]["iterations"] for own in cases
        )
        for name in ("anderson", "halpern")
    }
