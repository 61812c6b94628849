"""One picture of our speed beside the fastest peer, from the stored benchmarks."""

import json
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from .harness import geometric_mean, speedups

LABELS = {
    "penalized_qp": "penalised QP (SCS, OSQP, Clarabel, PIQP)",
    "composite": "one-line problems (Clarabel)",
    "graphical_lasso": "graphical lasso (R's glasso, GGLasso, others)",
    "components": "the same in 100 components (GGLasso)",
    "structured": "joint and latent graphical lasso (GGLasso)",
    "rpca": "robust PCA of a video (pyrpca)",
    "correlation": "nearest correlation (SCS)",
    "sdp": "semidefinite programs (SCS)",
    "batch": "batches and their gradients (Moreau, DAQP, others)",
    "denoising": "image denoising (scikit-image)",
    "convex_fit": "a convex fit (Clarabel)",
    "maros_meszaros": "Maros-Meszaros QPs (SCS, OSQP)",
}
WIN, LOSS = "#1b6ca8", "#d1495b"


def draw(folder: Path) -> None:
    """overview.png has a dot for each case that we and some peer have solved."""
    paths = {label: folder / f"{name}.json" for name, label in LABELS.items()}
    records = {label: json.loads(p.read_text()) for label, p in paths.items() if p.exists()}
    ratios = {label: list(speedups(record["rows"]).values()) for label, record in records.items()}
    ratios = {label: own for label, own in ratios.items() if own}
    if not ratios:
        return
    figure = Figure(figsize=(8.5, 1 + 0.27 * len(ratios)), layout="constrained")
    ax = figure.subplots()
    for row, own in enumerate(ratios.values()):
        colours = np.where(np.array(own) >= 1, WIN, LOSS)
        ax.scatter(own, [row] * len(own), 22, colours, alpha=0.6, linewidths=0)
        ax.plot(geometric_mean(own) or 1, row, "k|", markersize=13, markeredgewidth=1.5)
    ax.axvline(1, color="grey", linewidth=0.8)
    ax.set_yticks(range(len(ratios)), list(ratios), fontsize="small")
    ax.set(xscale="log", ylim=(len(ratios) - 0.5, -0.5))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.set_xlabel("the fastest peer's time over ours; red is a loss", fontsize="small")
    device = next(iter(records.values()))["device"].split()[0].upper()
    title = f"Speed-up on a {device}, compilation apart; a bar is the geometric mean"
    figure.suptitle(title, fontsize="medium")
    ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(folder / "overview.png", dpi=110)
