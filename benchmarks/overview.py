"""One picture of our speed beside the fastest peer, from the stored benchmarks."""

import json
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from .harness import geometric_mean, speedups

LABELS = {
    "penalized_qp": "penalised QP (SCS, OSQP, Clarabel, PIQP)",
    "composite": "one-line problems (Clarabel)",
    "regression": "penalised likelihoods on raw tables (Clarabel)",
    "glm_wide": "wide lassos (skglm, glmnet)",
    "glm_tall": "tall elastic nets (glum, glmnet, scikit-learn)",
    "glm_sparse": "lassos on a sparse design (skglm, glmnet)",
    "glm_path": "paths of 100 penalties (glmnet)",
    "glm_constrained": "constrained likelihoods (Clarabel)",
    "graphical_lasso": "graphical lasso (R's glasso, GGLasso, others)",
    "components": "the same in 100 components (GGLasso)",
    "structured": "joint and latent graphical lasso (GGLasso)",
    "rpca": "robust PCA of a video (pyrpca)",
    "correlation": "nearest correlation (SCS)",
    "sdp": "semidefinite programs (SCS)",
    "batch": "batches and their gradients (Moreau, DAQP, others)",
    "layers": "CVXPY layers with a gradient (cvxpylayers)",
    "closed_loop": "control loops, under scan and from Python (OSQP)",
    "denoising": "image denoising (scikit-image)",
    "convex_fit": "a convex fit (Clarabel)",
    "maros_meszaros": "Maros-Meszaros QPs (SCS, OSQP)",
    "netlib": "Netlib LPs (SCS, Clarabel, HiGHS)",
    "cblib": "CBLIB cone programs (SCS, Clarabel)",
}
PANELS = {"first call": "the first call in a new process", "seconds": "a repeated call"}
WIN, LOSS = "#1b6ca8", "#d1495b"


def draw(folder: Path) -> None:
    """overview.png has a dot for each case that we and some peer have solved."""
    paths = {label: folder / f"{name}.json" for name, label in LABELS.items()}
    records = {label: json.loads(p.read_text()) for label, p in paths.items() if p.exists()}
    records = {label: record for label, record in records.items() if speedups(record["rows"])}
    if not records:
        return
    figure = Figure(figsize=(10, 1.3 + 0.27 * len(records)), layout="constrained")
    for ax, (measure, title) in zip(
        figure.subplots(1, 2, sharey=True), PANELS.items(), strict=True
    ):
        for row, record in enumerate(records.values()):
            ratios = np.array(list(speedups(record["rows"], measure).values()))
            ax.scatter(
                ratios,
                [row] * len(ratios),
                22,
                np.where(ratios >= 1, WIN, LOSS),
                alpha=0.6,
                linewidths=0,
            )
            ax.plot(geometric_mean(ratios) or np.nan, row, "k|", markersize=13, markeredgewidth=1.5)
        ax.axvline(1, color="grey", linewidth=0.8)
        ax.set_yticks(range(len(records)), list(records), fontsize="small")
        ax.set(xscale="log", ylim=(len(records) - 0.5, -0.5))
        ax.set_title(title, fontsize="small")
        ax.xaxis.set_major_formatter("{x:g}")
        ax.spines[["top", "right"]].set_visible(False)
    device = next(iter(records.values()))["device"].split()[0].upper()
    title = f"The fastest peer's time over ours, on a {device}. A bar is the geometric mean"
    figure.suptitle(title, fontsize="medium")
    figure.savefig(folder / "overview.png", dpi=110)
