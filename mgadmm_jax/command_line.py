"""`python -m mgadmm_jax FILE`, which solves the program in a file."""

import argparse
import csv
from collections.abc import Sequence

import numpy as np

from .driver.solve import solve
from .models.files import Program, read_program
from .results.result import Result
from .results.status import Status, quietly

UNSOLVED = 1


def solve_file(arguments: Sequence[str]) -> int:
    """The exit status is 0 if the program is solved, 1 if not, and 2 for a fault in the input."""
    parser = argparse.ArgumentParser(
        "python -m mgadmm_jax",
        description="Solve a linear or quadratic program. Without arguments, run the demo.",
        epilog=solve_file.__doc__,
    )
    parser.add_argument("file", help="an MPS, QPS or LP file, compressed or not")
    parser.add_argument("--tol", type=float, help="on the relative KKT residuals; 1e-6 by default")
    parser.add_argument("--time-limit", type=float, metavar="SECONDS", help="for the solve")
    parser.add_argument("--relax", action="store_true", help="let integer variables be continuous")
    parser.add_argument(
        "--output", metavar="CSV", help="write each variable's name and value there"
    )
    options = parser.parse_args(arguments)
    try:
        model = read_program(options.file, options.relax)
        print(f"{options.file}: {len(model.row_names)} rows, {len(model.q)} variables", flush=True)
        most = None if options.time_limit is None else 10**9  # The clock alone then ends the run.
        with quietly():
            result = solve(
                model, tol=options.tol, max_iter=most, time_limit=options.time_limit, verbose=True
            )
        _report(result)
        if options.output and result.converged:
            _write(options.output, model, result)
        elif options.output:
            print(f"There is no solution to write to {options.output}.")
    except (ImportError, OSError, ValueError) as error:
        parser.exit(2, f"error: {error}\n")
    return 0 if result.converged else UNSOLVED


def _report(result: Result) -> None:
    status = Status(int(result.status))
    print(
        f"{status.name} after {result.iterations} iterations "
        f"and {result.finishing_steps} Newton steps"
    )
    if status not in (Status.PRIMAL_INFEASIBLE, Status.DUAL_INFEASIBLE):
        print(f"objective {result.objective:.10g}")
        print(
            f"primal residual {result.primal_residual:.1e}, "
            f"dual residual {result.dual_residual:.1e}, gap {result.gap:.1e}"
        )


def _write(path: str, model: Program, result: Result) -> None:
    values = np.asarray(result.solution.x).tolist()
    with open(path, "w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows(
            [("name", "value"), *zip(model.column_names, values, strict=True)]
        )
