"""python -m benchmarks.device_check [NAME ...] [--quick] [--output FILE]"""

import argparse
import collections
import os
import sys
import time
from pathlib import Path

from .. import report
from .jobs import all_jobs, surroundings
from .runner import VERIFIED, Job, Row, Settings, rows_of

# Every time limit is this many times longer where a CPU stands in for a GPU.
PATIENCE_WITH_A_CPU = 20
# Each worker holds its own data on the device.
MOST_WORKERS = 16
GB_OF_WORKSPACE_PER_WORKER = 0.5
OURS = "ours", "with"
NOT_PRINTED = "job", "outcome", "traceback", "profile"


def selected(jobs: dict[str, Job], names: list[str]) -> dict[str, Job]:
    """A name is any run of whole parts of a job's name, such as `QP` or `models/QP`."""
    matches = {name: [job for job in jobs if f"/{name}/" in f"/{job}/"] for name in names}
    if unknown := [name for name, own in matches.items() if not own]:
        raise KeyError(f"no job is called {unknown[0]}; --help lists them")
    wanted = set().union(*matches.values())
    return {name: job for name, job in jobs.items() if name in wanted or not names}


def ratios(rows: list[Row]) -> dict[str, float]:
    """Each rival's time over ours, where both answers are verified."""
    seconds = {row["job"]: row.get("seconds", 0) for row in rows if row["outcome"] == VERIFIED}
    cases = {job: job.rpartition("/") for job in seconds}
    ours = {case: seconds[job] for job, (case, _, who) in cases.items() if who in OURS}
    rivals = {job: case for job, (case, _, who) in cases.items() if who not in OURS}
    return {job: seconds[job] / ours[case] for job, case in rivals.items() if case in ours}


def figures_of(row: Row) -> Row:
    return {name: value for name, value in row.items() if name not in NOT_PRINTED}


def show(row: Row) -> None:
    print(f"{row['job']:40}{row['outcome']:11}{report.line(figures_of(row))}", flush=True)
    if "profile" in row:
        fields = (f"    {name}={value!r},\n" for name, value in row["profile"].items())
        print(f"ACCELERATOR = Profile(\n{''.join(fields)})", flush=True)


def parser_for(jobs: dict[str, Job]) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "python -m benchmarks.device_check",
        epilog="jobs:\n  " + "\n  ".join(jobs),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("names", nargs="*", metavar="NAME", help="parts of jobs' names")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, on a CPU")
    parser.add_argument("--output", type=Path, default=Path("results/device_check.json"))
    parser.add_argument("--workers", type=int, help="the jobs that compile side by side")
    parser.add_argument("--patience", type=float, help="a factor on every time limit")
    return parser


def main(arguments: list[str] | None = None) -> int:
    began, parser = time.monotonic(), parser_for(jobs := all_jobs())
    options = parser.parse_args(arguments)
    try:
        jobs = selected(jobs, options.names)
    except KeyError as error:
        parser.error(error.args[0])
    if any(own is not None and not own > 0 for own in (options.workers, options.patience)):
        parser.error("--workers and --patience must be positive")
    options.output.parent.mkdir(parents=True, exist_ok=True)
    # The jobs share the device's memory and the host's cores.
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "4")

    (found,) = rows_of({"device": Job(surroundings)}, Settings(options.quick))
    if found["outcome"] != VERIFIED:
        show(found)
        return 1
    print(f"{found['device']}, JAX {found['versions']['jax']}, Python {found['python']}")
    workers = min(found["cores"], MOST_WORKERS)
    if found["has GPU"]:
        workers = min(workers, max(int(found["workspace, GB"] / GB_OF_WORKSPACE_PER_WORKER), 1))
    else:
        print("No GPU: this CPU takes an accelerator's route, and the times are its own.")
    patience = options.patience or (1 if found["has GPU"] else PATIENCE_WITH_A_CPU)

    rows: list[Row] = []
    for row in rows_of(jobs, Settings(options.quick, patience, options.workers or workers)):
        show(row)
        rows.append(row)
        record = {"quick": options.quick, "summary": ratios(rows), "rows": rows}
        report.store(options.output, figures_of(found) | record)
    for job, ratio in ratios(rows).items():
        print(f"{job} takes {ratio:.3g} times as long")
    counts = collections.Counter(row["outcome"] for row in rows)
    tally = ", ".join(f"{count} {outcome}" for outcome, count in counts.items())
    print(f"{tally} in {time.monotonic() - began:.0f} s; all rows are in {options.output}")
    failed = [row["job"] for row in rows if row["outcome"] not in jobs[row["job"]].accepted]
    if failed:
        print("FAILED:", *failed)
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
