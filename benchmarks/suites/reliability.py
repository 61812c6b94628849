"""Whether statuses tell the truth on random problems, and whether memory stays flat."""

import collections
import concurrent.futures
import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np

import mgadmm_jax as mg
from mgadmm_jax.__main__ import examples

from .. import checker
from ..hard_models import HARD_FAMILIES, long_chain
from ..harness import OURS, Row, Rows
from ..memory import resident_megabytes
from ..misleading_models import MISLEADING_FAMILIES
from ..planted import Structure, planted_problem
from ..processes import in_new_process
from ..random_models import FAMILIES, Instance, unit
from ..random_regressions import regression
from ..raw_models import RAW_FAMILIES
from ..referee import (
    CERTIFIED,
    FALSE,
    MODES,
    OUTCOMES,
    RIGHT,
    SLOPES,
    outcome_of,
    slope_outcome,
    solve_all,
    solve_plainly,
)

PER_FAMILY = 1500
PER_WAY = 500  # for each family, precision and mode
PER_KIND = 2000  # of the misleading families
WAYS = list(itertools.product((np.float64, np.float32), MODES))
BATCH = 50
STRUCTURES = 20
CHAINS = 300

Judged = tuple[str, str | None, mg.Result]  # one of OUTCOMES, one of SLOPES, and the result


def judged(
    draw: Callable[[int], Instance], seeds: Iterable[int], mode: str = "plain"
) -> list[Judged]:
    runs, left = [], iter(seeds)
    while instances := [draw(seed) for seed in itertools.islice(left, BATCH)]:
        for instance, (result, slope) in zip(instances, solve_all(instances, mode), strict=True):
            runs.append((outcome_of(instance, result), slope_outcome(instance, slope), result))
    return runs


def of_model(family: str, seed: int, large: bool | None = None) -> Instance:
    draw = (FAMILIES | HARD_FAMILIES)[family]
    return draw(np.random.default_rng(seed), seed % 2 == 1 if large is None else large)


def of_raw_data(family: str, dtype: type, seed: int) -> Instance:
    return (RAW_FAMILIES | MISLEADING_FAMILIES)[family](np.random.default_rng(seed), dtype)


def of_regression(seed: int) -> Instance:
    return regression(np.random.default_rng(seed), seed % 2 == 1)


def refereed(family: str, large: bool, seed: int) -> tuple[str, mg.Result]:
    """One of OUTCOMES, for a plain call."""
    return judged(functools.partial(of_model, family, large=large), [seed])[0][::2]  # type: ignore[return-value]


def recovered(structures: tuple[Structure, Structure], seed: int) -> tuple[str, mg.Result]:
    """One of OUTCOMES, for a problem with a planted solution."""
    rng = np.random.default_rng(seed)
    cost = unit(rng)
    return _against(*planted_problem(rng, structures, cost), cost)


def _against(problem: Any, optimum: float, cost: float = 1.0) -> tuple[str, mg.Result]:
    result = solve_plainly(problem)
    if result.status in CERTIFIED or result.no_minimiser:
        return "false flag" if result.no_minimiser else "false certificate", result
    right = checker.relative_error(result.objective / cost, optimum) <= 1e-4
    if result.converged:
        return "solved" if right else "false solution", result
    return "undecided at a solution" if right else "undecided", result


def _row(case: str, runs: list[Any], first_seed: int = 0) -> Row:
    counts = collections.Counter(verdict for *verdicts, _ in runs for verdict in verdicts)
    row: Row = {
        "case": case,
        "solver": OURS,
        **{key: counts[key] or None for key in (*OUTCOMES, *SLOPES)},
    }
    row["iterations"] = float(np.median([run[-1].iterations for run in runs]))
    row["open seeds"] = [
        seed
        for seed, run in enumerate(runs, first_seed)
        if run[0] not in RIGHT or "wrong slope" in run[:-1]
    ]
    return row | {"verified": not any(counts[key] for key in (*FALSE, "wrong slope"))}


def random_problems(quick: bool) -> Rows:
    """Random problems of every model, in units from 1e-6 to 1e6, refereed by Clarabel."""
    for family in ["qp"] if quick else FAMILIES | HARD_FAMILIES:
        yield _row(
            family, judged(functools.partial(of_model, family), range(1 if quick else PER_FAMILY))
        )
    if quick:
        return
    chains = (long_chain(np.random.default_rng(k), k % 2 == 1) for k in range(CHAINS))
    yield _row("long_chain", [_against(*chain) for chain in chains])
    rng = np.random.default_rng(0)
    pairs = [(Structure.drawn(rng), Structure.drawn(rng)) for _ in range(STRUCTURES)]
    yield _row("planted", [recovered(pairs[seed // 10], seed) for seed in range(10 * STRUCTURES)])
    for family, mode in itertools.product(("qp", "conic"), MODES[1:]):
        first, draw = (
            PER_FAMILY * MODES.index(mode),
            functools.partial(of_model, family, large=True),
        )
        yield _row(f"{family}, {mode}", judged(draw, range(first, first + PER_WAY), mode), first)


def raw_problems(quick: bool) -> Rows:
    """Fits on raw columns and ill-conditioned QPs: both precisions, `jit`, `vmap` and slopes."""
    fits = judged(of_regression, range(1 if quick else PER_FAMILY))
    yield _row("regressions on working sets", fits)
    for family in ["logistic"] if quick else RAW_FAMILIES:
        yield from _in_each_way(family, PER_WAY, quick)


def misleading_problems(quick: bool) -> Rows:
    """Huge costs, slow descents, nearly parallel columns and idle limits, in the same six ways."""
    for family in ["huge_costs, QP"] if quick else MISLEADING_FAMILIES:
        forms = sum(name.split(",")[0] == family.split(",")[0] for name in MISLEADING_FAMILIES)
        yield from _in_each_way(family, -(-PER_KIND // (forms * len(WAYS))), quick)


def _in_each_way(family: str, count: int, quick: bool) -> Rows:
    for number, (dtype, mode) in enumerate(WAYS[:1] if quick else WAYS):
        first, draw = number * count, functools.partial(of_raw_data, family, dtype)
        runs = judged(draw, range(first, first + (1 if quick else count)), mode)
        yield _row(f"{family}, {dtype.__name__}, {mode}", runs, first)
    jax.clear_caches()


def totals(rows: list[Row]) -> dict[str, Any]:
    return {key: sum(row[key] or 0 for row in rows) for key in (*OUTCOMES, *SLOPES)}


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
