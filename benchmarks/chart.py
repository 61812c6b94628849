"""Drawing the rows of one benchmark."""

from pathlib import Path

from matplotlib.figure import Figure

from .harness import Row, by_case
from .report import environment


def draw(path: Path, rows: list[Row], measure: str) -> None:
    """One line of marks for each solver. A cross is an answer that is not verified."""
    cases = list(by_case(rows))
    figure = Figure(figsize=(max(6.5, len(cases) / 6), 4.5), layout="constrained")
    ax = figure.subplots()
    for index, solver in enumerate(dict.fromkeys(row["solver"] for row in rows)):
        for verified, marker in ((True, "o"), (False, "x")):
            own = [r for r in rows if r["solver"] == solver and (r.get(measure) or 0) > 0]
            own = [r for r in own if bool(r["verified"]) == verified]
            places, values = [cases.index(r["case"]) for r in own], [r[measure] for r in own]
            ax.plot(places, values, marker, color=f"C{index}", label=solver if verified else None)
    if not any((row.get(measure) or 0) > 0 for row in rows):
        ax.set_ylim(0.1, 1)  # Noise can make every difference of two tiny times negative.
    ax.set_xticks(range(len(cases)), cases, rotation=90, fontsize="x-small")
    ax.set(ylabel=measure, yscale="log", title=f"{path.stem} on {environment()['device']}")
    figure.legend(loc="outside right upper", fontsize="small")
    figure.savefig(path, dpi=110)
