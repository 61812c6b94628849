"""Readers for the public test sets in the folder that MGADMM_DATA names."""

import csv
import dataclasses
import json
import os
import re
from pathlib import Path

import numpy as np
import scipy.io
import scipy.optimize
import scipy.sparse

from mgadmm_jax.models import QP, SDP, Conic, NearestCorrelation, Program, read_program

LARGE_PROGRAMS = "cre-b", "fast0507", "pds-20", "qap15", "supportcase10"
# (data set, alpha): the optimum of the graphical lasso with an unpenalised diagonal.
GRAPHICAL_LASSO_OPTIMA = {
    ("stocks", 0.3): 396.4409,
    ("stocks", 0.1): 287.4280,
    ("stocks", 0.02): 215.7818,
    ("er692", 0.5): 593.7476,
    ("er692", 0.1): 61.9927,
}
# Frobenius distances to the nearest correlation matrix, from SCS at 1e-10, with no entry fixed.
CORRELATION_DISTANCES = {
    "high02": 0.527790,
    "tec03": 0.0374167,
    "bhwi01": 0.150554,
    "fing97": 0.0490781,
    "tyda99r1": 1.40455,
    "tyda99r3": 0.672260,
    "usgs13": 0.0550511,
}


class MissingDataError(FileNotFoundError):
    """A public test set, or a tool that a benchmark needs, is not on this machine."""


def folder(name: str) -> Path:
    root = os.environ.get("MGADMM_DATA")
    if not root or not (Path(root) / name).is_dir():
        raise MissingDataError(f"set MGADMM_DATA to a folder that holds {name}/")
    return Path(root) / name


def names(collection: str, suffix: str) -> list[str]:
    return sorted(path.name.removesuffix(suffix) for path in folder(collection).glob(f"*{suffix}"))


def published(collection: str) -> dict[str, dict[str, str]]:
    """The rows of a collection's table of optima, by name."""
    with (folder(collection) / "optimal_objectives.csv").open(encoding="utf-8-sig") as table:
        return {row["name"]: row for row in csv.DictReader(table)}


def maros_meszaros(name: str) -> tuple[QP, float]:
    return quadratic_program("maros_meszaros", name)


def quadratic_program(collection: str, name: str) -> tuple[QP, float]:
    """The problem, and the constant that the published objective includes."""
    raw = scipy.io.loadmat(folder(collection) / f"{name}.mat", spmatrix=False)
    q, l, u = (raw[key].astype(float).ravel() for key in "qlu")
    P, A = (scipy.sparse.csc_matrix(raw[key]).astype(float) for key in "PA")
    l, u = (np.where(abs(bound) > 9e19, np.copysign(np.inf, bound), bound) for bound in (l, u))
    return QP(P, q, A, l, u), float(raw["r"].item())


def large_program(name: str, quick: bool = False) -> tuple[QP, float]:
    """A large LP with its bounds as further rows, and its optimum. `quick` gives a stand-in."""
    if quick:
        rng = np.random.default_rng(LARGE_PROGRAMS.index(name))
        lp = Program(
            None, rng.uniform(1, 2, 12), rng.random((5, 12)), np.ones(5), np.full(5, np.inf)
        )
        lp = dataclasses.replace(lp, lb=np.zeros(12), ub=np.full(12, np.inf))
        optimum = scipy.optimize.linprog(lp.q, -lp.A, -lp.l).fun
    else:
        if not (path := folder("large") / f"{name}.mps.gz").exists():
            raise MissingDataError(f"large/ lacks {path.name}")
        lp = read_program(path, relax=True)
        optimum = float(published("large")[name]["objective"]) - lp.constant
    n = len(lp.q)
    A = scipy.sparse.vstack([scipy.sparse.csr_array(lp.A), scipy.sparse.eye_array(n)], "csr")
    l, u = np.append(lp.l, lp.lb), np.append(lp.u, lp.ub)
    return QP(scipy.sparse.csr_array((n, n)), lp.q, A, l, u), optimum


def cone_program(name: str) -> tuple[Conic, float]:
    """One of CBLIB, and the constant that its published objective includes."""
    raw = np.load(folder("cblib") / f"{name}.npz")
    q, b, entries = raw["q"], raw["b"], (raw["data"], raw["indices"], raw["indptr"])
    A = scipy.sparse.csc_matrix(entries, (len(b), len(q)))
    return Conic(None, q, A, b, json.loads(str(raw["cones"]))), float(raw["r"])


def regression_table(name: str) -> np.ndarray:
    path = folder("regression") / f"{name}.csv"
    return np.loadtxt(path, delimiter=",", skiprows=1, encoding="utf-8-sig")


def control_qp(name: str) -> QP:
    raw = np.load(folder("mpc") / f"{name}.npz")
    rows = [(raw["G"], np.full_like(raw["h"], -np.inf), raw["h"])]
    if "A" in raw:
        rows += [(raw["A"], raw["b"], raw["b"]), (np.eye(len(raw["q"])), raw["lb"], raw["ub"])]
    A, l, u = map(np.concatenate, zip(*rows, strict=True))
    return QP(raw["P"], raw["q"], A, l, u)


def sdplib(name: str) -> SDP:
    return read_sdpa(folder("sdplib") / f"{name}.dat-s")


def read_sdpa(path: Path) -> SDP:
    """SDPA's dual as a minimisation, whose objective is the negative of the published one."""
    lines = [line for line in path.read_text("utf-8-sig").splitlines() if line.strip()]
    rows = [re.sub(r"[,(){}]", " ", line).split() for line in lines if line[0] not in '"*']
    count, blocks = int(rows[0][0]), int(rows[1][0])
    # A diagonal block, of negative size, is a PSD block whose data is diagonal.
    orders = [abs(int(size)) for size in rows[2][:blocks]]
    numbers = np.array([token for row in rows[3:] for token in row], float)
    b, entries = numbers[:count], numbers[count:].reshape(-1, 5)
    C, A = [], []
    for block, order in enumerate(orders, start=1):
        own = entries[entries[:, 1] == block]
        matrix, i, j = own[:, 0].astype(int), own[:, 2].astype(int) - 1, own[:, 3].astype(int) - 1
        halves = np.tile(np.where(i == j, own[:, 4] / 2, own[:, 4]), 2)
        positions = np.tile(matrix, 2), np.concatenate([i * order + j, j * order + i])
        stack = scipy.sparse.csr_array((halves, positions), (count + 1, order**2))
        C.append(-stack[[0]].toarray().reshape(order, order))
        A.append(stack[1:])
    return SDP(tuple(C), tuple(A), b)


def correlation(name: str, with_fixed: bool = False) -> NearestCorrelation:
    raw = np.load(folder("correlation") / f"{name}.npz")
    return NearestCorrelation(raw["A"], fixed=raw["fixed"] if with_fixed else None)


def covariance(name: str) -> np.ndarray:
    """The gene data's covariance, or the correlation of the stocks' log returns clipped to 0.2."""
    if name == "er692":
        return np.load(folder("covariance") / "er692.npz")["S"]
    return stock_periods(1)[0]


def stock_periods(count: int) -> np.ndarray:
    """That correlation in each of this many equal periods."""
    prices = np.load(folder("covariance") / "stockdata.npz")["prices"]
    returns = np.diff(np.log(prices), axis=0).clip(-0.2, 0.2)
    S = np.stack([np.corrcoef(part, rowvar=False) for part in np.array_split(returns, count)])
    return (S + S.mT) / 2


def sector_pairs() -> np.ndarray:
    """One label for each pair of the stocks' sectors, and -1 on the diagonal."""
    sectors = np.load(folder("covariance") / "stockdata.npz")["sector"]
    return pair_labels(np.unique(sectors, return_inverse=True)[1])


def pair_labels(clusters: np.ndarray) -> np.ndarray:
    low, high = np.minimum.outer(clusters, clusters), np.maximum.outer(clusters, clusters)
    labels = high * (high + 1) // 2 + low
    np.fill_diagonal(labels, -1)
    return labels


def escalator() -> np.ndarray:
    """Pixels by frames, scaled to [0, 1]."""
    frames = np.load(folder("rpca") / "escalator.npz")["frames"]
    return np.ascontiguousarray(frames.reshape(len(frames), -1).T / 255)
