"""Whether statuses tell the truth on random problems, and whether memory stays flat."""

import collections
import concurrent.futures
import dataclasses
import warnings
from typing import Any

import cvxpy as cp
import numpy as np

import mgadmm_jax as mg
from mgadmm_jax.__main__ import examples
from mgadmm_jax.cvxpy_backend import MGADMMSolver

from .. import checker
from ..hard_models import HARD_FAMILIES, long_chain
from ..harness import OURS, Row, Rows
from ..memory import resident_megabytes
from ..planted import Structure, planted_problem
from ..processes import in_new_process
from ..random_models import FAMILIES, unit

CERTIFIED = mg.Status.PRIMAL_INFEASIBLE, mg.Status.DUAL_INFEASIBLE
OUTCOMES = "solved", "certified", "undecided", "unrefereed", "false solution", "false certificate"
PER_FAMILY = 1625
STRUCTURES = 20
CHAINS = 300


def _solve(model: Any) -> mg.Result:
    """A problem of CVXPY's goes through the back end, and gets the objective that CVXPY reports."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if not isinstance(model, cp.Problem):
            return mg.solve(model)
        data, chain, inverse = model.get_problem_data(MGADMMSolver(), solver_opts={})
        answer = chain.solve_via_data(model, data)
        if answer[0].status != mg.Status.SOLVED:
            return answer[0]
        model.unpack_results(answer, chain, inverse)
        return dataclasses.replace(answer[0], objective=model.value)


def refereed(family: str, large: bool, seed: int) -> tuple[str, mg.Result]:
    """One of OUTCOMES. The referee is Clarabel, on the well-scaled twin."""
    draw = (FAMILIES | HARD_FAMILIES)[family]
    model, twin, factor, offset, measure = draw(np.random.default_rng(seed), large)
    result = _solve(model)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            twin.solve("CLARABEL")
        except Exception:  # A referee that fails has no opinion.
            return "unrefereed", result
    if result.status not in (mg.Status.SOLVED, *CERTIFIED):
        return "undecided", result
    if result.status in CERTIFIED:
        # A problem can be infeasible and have a ray of descent too. Either claim is then true, and
        # either solver may make it.
        if twin.status.startswith("unbounded") and result.status == mg.Status.PRIMAL_INFEASIBLE:
            twin = cp.Problem(cp.Minimize(0), twin.constraints)
            twin.solve("CLARABEL")
        allowed = ["infeasible"] + ["unbounded"] * int(result.status == mg.Status.DUAL_INFEASIBLE)
        right = twin.status.split("_")[0] in allowed and mg.verify(model, result).ok
        return "certified" if right else "false certificate", result
    optimum = twin.value if twin.status.startswith("optimal") else np.nan
    found = measure(result.solution) if measure else (result.objective - offset) / factor
    return "solved" if checker.relative_error(found, optimum) <= 1e-4 else "false solution", result


def recovered(structures: tuple[Structure, Structure], seed: int) -> tuple[str, mg.Result]:
    """One of OUTCOMES, for a problem with a planted solution."""
    rng = np.random.default_rng(seed)
    cost = unit(rng)
    return _against(*planted_problem(rng, structures, cost), cost)


def _against(problem: Any, optimum: float, cost: float = 1.0) -> tuple[str, mg.Result]:
    result = _solve(problem)
    if result.status != mg.Status.SOLVED:
        return "false certificate" if result.status in CERTIFIED else "undecided", result
    right = checker.relative_error(result.objective / cost, optimum) <= 1e-4
    return "solved" if right else "false solution", result


def _row(case: str, runs: list[tuple[str, mg.Result]]) -> Row:
    counts = collections.Counter(outcome for outcome, _ in runs)
    row = {"case": case, "solver": OURS, **{outcome: counts[outcome] for outcome in OUTCOMES}}
    row["iterations"] = float(np.median([result.iterations for _, result in runs]))
    row["open seeds"] = [
        seed for seed, (outcome, _) in enumerate(runs) if outcome not in OUTCOMES[:2]
    ]
    return row | {"verified": not (counts["false solution"] or counts["false certificate"])}


def random_problems(quick: bool) -> Rows:
    """Random problems of every model, in units from 1e-6 to 1e6, refereed by Clarabel."""
    for family in ["qp"] if quick else FAMILIES | HARD_FAMILIES:
        seeds = range(1 if quick else PER_FAMILY)
        yield _row(family, [refereed(family, seed % 2 == 1, seed) for seed in seeds])
    if not quick:
        chains = (long_chain(np.random.default_rng(k), k % 2 == 1) for k in range(CHAINS))
        yield _row("long_chain", [_against(*chain) for chain in chains])
        rng = np.random.default_rng(0)
        pairs = [(Structure.drawn(rng), Structure.drawn(rng)) for _ in range(STRUCTURES)]
        yield _row(
            "planted", [recovered(pairs[seed // 10], seed) for seed in range(10 * STRUCTURES)]
        )


def totals(rows: list[Row]) -> dict[str, Any]:
    return {outcome: sum(row[outcome] for row in rows) for outcome in OUTCOMES}


def _after_shapes(count: int) -> list[tuple[int, float, bool]]:
    rng, rows, solved = np.random.default_rng(0), [], True
    for done in range(count + 1):
        n, m = 5 + done % 40, 8 + done // 40
        F, A, bounds = rng.normal(size=(n, n)), rng.normal(size=(m, n)), rng.random((2, m))
        model = mg.models.QP(
            F @ F.T / n + 1e-3 * np.eye(n), rng.normal(size=n), A, -bounds[0], bounds[1]
        )
        solved &= bool(mg.solve(model).converged)
        if done % (count // 4) == 0:
            rows.append((done + 1, resident_megabytes(peak=False), solved))
    return rows


def many_shapes(quick: bool) -> Rows:
    """Memory over 1,000 QPs, each of its own shape."""
    for done, megabytes, solved in in_new_process(_after_shapes, 4 if quick else 1000):
        yield {"case": f"{done} shapes", "solver": OURS, "megabytes": megabytes, "verified": solved}


def soak(quick: bool) -> Rows:
    """Memory over 10,000 solves with new values, and the same answers from four threads."""
    qp: Any = examples()["QP"]
    rng, batch = np.random.default_rng(0), 4 if quick else 1000

    def objective(q: np.ndarray) -> float:
        return float(mg.solve(dataclasses.replace(qp, q=q)).objective)

    for done in range(batch, (2 if quick else 11) * batch, batch):
        costs = rng.normal(size=(batch, len(qp.q)))
        objectives = list(map(objective, costs))
        row = {
            "case": f"{done} solves",
            "solver": OURS,
            "megabytes": resident_megabytes(peak=False),
        }
        yield row | {"verified": bool(np.isfinite(objectives).all())}
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        yield {
            "case": "threads",
            "solver": OURS,
            "verified": list(pool.map(objective, costs)) == objectives,
        }
