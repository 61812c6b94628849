"""The benchmarks, by name. Each yields one row for each case and solver."""

from collections.abc import Callable
from typing import Any, NamedTuple

from ..harness import Row, Rows, geometric_mean, speedups
from . import (
    batches,
    compile_wait,
    composite,
    control,
    costs,
    covariance,
    first_call,
    glm,
    gpu_program,
    large,
    layers,
    low_rank,
    matrices,
    paper,
    public_programs,
    quadratic,
    regression,
    reliability,
    special_routes,
    speed,
    tuning,
)


def against_peers(rows: list[Row]) -> dict[str, Any]:
    ratios = speedups(rows)
    return {f"speed-up, {case}": ratio for case, ratio in ratios.items()} | {
        "speed-up, geometric mean": geometric_mean(ratios.values()),
        "the same of first calls": geometric_mean(speedups(rows, "first call").values()),
    }


class Suite(NamedTuple):
    rows: Callable[[bool], Rows]
    summary: Callable[[list[Row]], dict[str, Any]] = lambda rows: {}
    measure: str = "seconds"


SUITES = {
    "maros_meszaros": Suite(public_programs.maros_meszaros, public_programs.standings),
    "netlib": Suite(public_programs.netlib, public_programs.standings),
    "netlib_infeasible": Suite(public_programs.netlib_infeasible, public_programs.standings),
    "cblib": Suite(public_programs.cblib, public_programs.standings),
    "regression": Suite(regression.regression, regression.totals),
    "glm_wide": Suite(glm.wide, against_peers),
    "glm_tall": Suite(glm.tall, against_peers),
    "glm_sparse": Suite(glm.sparse, against_peers),
    "glm_path": Suite(glm.paths, against_peers),
    "glm_constrained": Suite(regression.constrained, against_peers),
    "gpu_route": Suite(public_programs.accelerators_route),
    "large": Suite(large.linear_programs, large.over_each_peer),
    "wide": Suite(large.wide_problems),
    "large_growth": Suite(large.growth_by_products),
    "convex_fit": Suite(quadratic.convex_fit, against_peers),
    "mpc": Suite(quadratic.control),
    "sdplib": Suite(matrices.sdplib),
    "sdp": Suite(matrices.against_scs, against_peers),
    "correlation": Suite(matrices.correlation, against_peers),
    "rpca": Suite(matrices.robust_pca, against_peers),
    "low_rank": Suite(low_rank.low_rank, against_peers),
    "large_completion": Suite(low_rank.large_completion),
    "penalized_qp": Suite(speed.penalized_qp, against_peers),
    "graphical_lasso": Suite(speed.graphical_lasso, against_peers),
    "components": Suite(speed.components, against_peers),
    "structured": Suite(covariance.structured_covariance, against_peers),
    "composite": Suite(composite.composite, against_peers),
    "denoising": Suite(composite.denoising, against_peers),
    "composite_growth": Suite(composite.composite_growth),
    "batch": Suite(batches.batches, batches.over_each_peer),
    "layers": Suite(layers.layers, against_peers),
    "closed_loop": Suite(control.closed_loops, control.over_osqp),
    "tables_1_2": Suite(paper.tables_1_and_2, paper.savings, "iterations"),
    "table_3": Suite(paper.table_3, measure="iterations"),
    "rho": Suite(paper.rho_sweep, measure="iterations"),
    "tuning": Suite(tuning.switches, tuning.relative_iterations, "iterations"),
    "special_routes": Suite(special_routes.special_routes, special_routes.gains),
    "iteration_cost": Suite(costs.iteration_cost),
    "first_call": Suite(first_call.first_call, first_call.over_bare_loop, "first call"),
    "scripts": Suite(first_call.scripts, first_call.over_peers),
    "switching": Suite(first_call.switching, first_call.over_the_better),
    "compile_wait": Suite(compile_wait.compile_wait, compile_wait.over_qpax),
    "without_jit": Suite(compile_wait.without_jit, compile_wait.over_qpax),
    "gpu_program": Suite(gpu_program.gpu_program, measure="kernels"),
    "growth": Suite(costs.growth),
    "reliability": Suite(reliability.random_problems, reliability.totals, "iterations"),
    "reliability_raw": Suite(reliability.raw_problems, reliability.totals, "iterations"),
    "misleading": Suite(reliability.misleading_problems, reliability.totals, "iterations"),
    "shapes": Suite(reliability.many_shapes, measure="megabytes"),
    "soak": Suite(reliability.soak, measure="megabytes"),
}
