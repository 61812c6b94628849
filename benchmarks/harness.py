"""Timing ourselves and our peers, and comparing the two."""

import collections
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Literal

import jax
import numpy as np

import mgadmm_jax as mg
from mgadmm_jax.base import device

from .processes import in_new_process, peer_timing
from .timing import keep_freed_memory, repeated, timed

OURS = "mgadmm_jax"
DIFFER = "the first call differs"
FIRST_LIMIT = 150.0
# A longer first call stands for the repeated one too.
LONGEST_REPEATED = 30.0
Row = dict[str, Any]
Rows = Iterator[Row]
Repeat = bool | Literal["once"]


def start_backend() -> None:
    """JAX's own start is charged to no call."""
    jax.config.update("jax_enable_compilation_cache", False)
    jax.device_put(0.0).block_until_ready()


def _agree(first: mg.Result, again: mg.Result, tol: float) -> bool:
    """A suite judges the last answer. This extends its verdict to the first."""
    if first.status != again.status:
        return False
    apart = abs(first.objective - again.objective)
    return not first.converged or bool(apart <= 10 * tol * (1 + abs(again.objective)))


def _first_and_repeated(
    profile: device.Profile | None, model: Any, repeat: Repeat, options: dict[str, Any]
) -> tuple[Any, Row]:
    def call(**chosen: Any) -> mg.Result:
        with device.assuming(profile):
            return jax.device_get(mg.solve(model, **options | chosen))

    start_backend()
    first, first_seconds = result, seconds = timed(call)
    # Unless the device compiles from the start, a run that is out of time would be so again.
    late = first.status == mg.Status.TIME_LIMIT and not profile
    if repeat and not late and seconds < LONGEST_REPEATED:
        keep_freed_memory()
        if repeat == "once":
            result, seconds = timed(call)
        else:
            call(compile=True, time_limit=None if first.converged else options.get("time_limit"))
            result, seconds = repeated(lambda: call(compile=True))
    agree = bool(profile) or _agree(first, result, options.get("tol", 1e-6))
    status = mg.Status(int(result.status)).name if agree else DIFFER
    return result, {"status": status, "first call": first_seconds, "seconds": seconds}


def time_ours(
    case: str,
    model: Any,
    solver: str = OURS,
    repeat: Repeat = True,
    profile: device.Profile | None = None,
    **options: Any,
) -> tuple[mg.Result, Row]:
    """The first call in a new process, and the repeated one once all its programs are compiled.

    With `repeat="once"` the repeated call is simply the second, which saves the compiling.
    """
    result, outcome = in_new_process(_first_and_repeated, profile, model, repeat, options)
    row = {"case": case, "solver": solver, **outcome}
    counts = {"iterations": int(result.iterations), "finishing steps": int(result.finishing_steps)}
    return result, row | counts


def time_peer(
    case: str, solver: str, function: Callable[..., Any], *args: Any, limit: float
) -> tuple[Any, Row]:
    """The same for a peer. The answer is None if it is missing, fails or is late."""
    answer, status, seconds, first = peer_timing(function, args, limit)
    row = {"case": case, "solver": solver, "status": status}
    return answer, row | {"first call": first, "seconds": seconds}


def limit_after(best: float) -> float:
    """Only the fastest peer counts, so the others are stopped once they have lost."""
    return min(FIRST_LIMIT, 1.1 * best + 1)


def loosest_that_passes(
    run: Callable[[float], tuple[Any, Row]],
    judge: Callable[[Any, Row], Row],
    best: float,
    tolerances: Iterable[float] = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6),
) -> Row:
    """Solvers mean different things by a tolerance, so each gets the loosest that is enough."""
    for tol in tolerances:
        row = judge(*run(tol)) | {"tol": tol}
        if row["verified"] or row["status"] != "SOLVED" or row["seconds"] > best:
            break
    return row


def geometric_mean(values: Iterable[float]) -> float | None:
    logs = np.log(list(values))
    return float(np.exp(logs.mean())) if logs.size else None


def by_case(rows: Iterable[Row]) -> dict[str, dict[str, Row]]:
    table: dict[str, dict[str, Row]] = collections.defaultdict(dict)
    for row in rows:
        table[row["case"]][row["solver"]] = row
    return table


def speedups(rows: Iterable[Row], measure: str = "seconds") -> dict[str, float]:
    """For each case, the time of the fastest peer with a verified answer over ours."""
    ratios = {}
    for case, solvers in by_case(rows).items():
        times = {name: row.get(measure) for name, row in solvers.items() if row["verified"]}
        ours, peers = times.pop(OURS, None), [seconds for seconds in times.values() if seconds]
        if ours and peers:
            ratios[case] = min(peers) / ours
    return ratios


def verified_counts(rows: Iterable[Row]) -> dict[str, str]:
    outcomes = collections.defaultdict(list)
    for row in rows:
        outcomes[row["solver"]].append(bool(row["verified"]))
    return {f"{solver} verified": f"{sum(own)} of {len(own)}" for solver, own in outcomes.items()}
