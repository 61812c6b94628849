"""Timing ourselves and our peers, and comparing the two."""

import collections
import contextlib
import functools
import multiprocessing
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import numpy as np

import mgadmm_jax as mg
from mgadmm_jax.results.status import quietly

from .peers import call_in_child

OURS = "mgadmm_jax"
FIRST_LIMIT = 150.0
Row = dict[str, Any]
Rows = Iterator[Row]


def seconds_of(call: Callable[[], Any], repeats: int = 1) -> tuple[Any, float]:
    """The result and the shortest time. Calls of over a second are not repeated."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = jax.block_until_ready(call())
        times.append(time.perf_counter() - began)
        if times[-1] > 1:
            break
    return result, min(times)


@contextlib.contextmanager
def _compile_clock() -> Iterator[list[float]]:
    """Yields a list that gains the seconds of each lowering and compilation."""
    spent: list[float] = []

    def listen(event: str, duration_secs: float, **kwargs: Any) -> None:
        if event.endswith(("jaxpr_to_mlir_module_duration", "backend_compile_duration")):
            spent.append(duration_secs)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield spent
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def time_ours(
    case: str, model: Any, solver: str = OURS, repeat: bool = True, **options: Any
) -> tuple[mg.Result, Row]:
    """One plain call, with reading and set-up. With `repeat`, a call before it compiles."""
    with quietly():
        with _compile_clock() as compiling:
            result, seconds = seconds_of(lambda: jax.device_get(mg.solve(model, **options)))
        if repeat and (compiling or seconds < 1):
            result, seconds = seconds_of(lambda: jax.device_get(mg.solve(model, **options)), 3)
    status = mg.Status(int(result.status)).name
    row = {"case": case, "solver": solver, "status": status, "seconds": seconds}
    return result, row | {
        "compile": sum(compiling),
        "iterations": int(result.iterations),
        "finishing steps": int(result.finishing_steps),
    }


@functools.cache
def _context() -> Any:
    # Forking from a server is quick, and that server has never started JAX's threads.
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["benchmarks.peers", "scipy.sparse"])
    return context


def time_peer(
    case: str, solver: str, function: Callable[..., Any], *args: Any, limit: float
) -> tuple[Any, Row]:
    """Run a peer in a process of its own. The answer is None if it is missing, fails or is late."""
    receiver, sender = _context().Pipe(duplex=False)
    child = _context().Process(target=call_in_child, args=(sender, function, args))
    child.start()
    sender.close()
    try:
        message = receiver.recv()
        if message == "started":
            message = receiver.recv() if receiver.poll(limit) else (None, "timed out", limit)
    except EOFError:
        message = None, "failed: crashed", None
    finally:
        child.kill()
        child.join()
        receiver.close()
    answer, status, seconds = message
    return answer, {"case": case, "solver": solver, "status": status, "seconds": seconds}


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


def speedups(rows: Iterable[Row]) -> dict[str, float]:
    """For each case, the time of the fastest peer with a verified answer over ours."""
    ratios = {}
    for case, solvers in by_case(rows).items():
        peers = [
            row["seconds"] for name, row in solvers.items() if name != OURS and row["verified"]
        ]
        if peers and OURS in solvers and solvers[OURS]["verified"]:
            ratios[case] = min(peers) / solvers[OURS]["seconds"]
    return ratios


def verified_counts(rows: Iterable[Row]) -> dict[str, str]:
    outcomes = collections.defaultdict(list)
    for row in rows:
        outcomes[row["solver"]].append(bool(row["verified"]))
    return {f"{solver} verified": f"{sum(own)} of {len(own)}" for solver, own in outcomes.items()}
