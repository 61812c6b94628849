"""python -m benchmarks [NAME ...] [--quick] [--output FOLDER]"""

import argparse
import sys
from pathlib import Path

from . import chart, overview, report
from .datasets import MissingDataError
from .harness import DIFFER, OURS, verified_counts
from .suites import SUITES, Suite


def run(name: str, suite: Suite, quick: bool, output: Path) -> bool:
    """Run one benchmark, and say whether all our answers were verified."""
    print(f"\n{name}: {suite.rows.__doc__}", flush=True)
    rows = []
    try:
        for row in suite.rows(quick):
            if row.get("status") == DIFFER:
                row["verified"] = False
            rows.append(row)
            print(" ", report.line(row), flush=True)
    except MissingDataError as error:
        print(f"  skipped from here on: {error}")
    if rows:
        summary = verified_counts(rows) | suite.summary(rows)
        for key, value in summary.items():
            print(" *", report.line({key: value}))
        record = {**report.environment(), "quick": quick, "summary": summary, "rows": rows}
        report.store(output / f"{name}.json", record)
        chart.draw(output / f"{name}.png", rows, suite.measure)
    return all(row["verified"] for row in rows if row["solver"].startswith(OURS))


def main(arguments: list[str] | None = None) -> int:
    listing = "\n".join(f"  {name:20}{suite.rows.__doc__}" for name, suite in SUITES.items())
    parser = argparse.ArgumentParser(
        "python -m benchmarks",
        epilog=f"benchmarks:\n{listing}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("names", nargs="*", metavar="NAME", help="by default, all of them")
    parser.add_argument("--quick", action="store_true", help="tiny sizes; fail on a wrong answer")
    parser.add_argument("--output", type=Path, default=Path("results"), help="for JSON and plots")
    options = parser.parse_args(arguments)
    if unknown := set(options.names) - set(SUITES):
        parser.error(f"no benchmark is called {min(unknown)}; there are {', '.join(SUITES)}")
    options.output.mkdir(parents=True, exist_ok=True)
    print(report.line(report.environment()))
    names = options.names or list(SUITES)
    wrong = [name for name in names if not run(name, SUITES[name], options.quick, options.output)]
    overview.draw(options.output)
    if wrong:
        print(f"\nsome of our answers are not verified in: {', '.join(wrong)}")
    return 1 if wrong and options.quick else 0


if __name__ == "__main__":
    sys.exit(main())
