"""The one judge of every solver's answer. It uses NumPy and the users' data, and no solver code."""

from typing import Any

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse
import scipy.special

from mgadmm_jax.models import (
    QP,
    SDP,
    InverseCovariance,
    JointInverseCovariance,
    LatentInverseCovariance,
    PenalizedQP,
    RobustPCA,
)

from .peers.batched import Batch

norm = np.linalg.norm


def relative_error(value: Any, reference: Any) -> float:
    return float(abs(value - reference) / (1 + abs(reference)))


def qp_objective(qp: QP, x: np.ndarray) -> Any:
    """x, and the data that differ between members, may have a batch along their first axis."""
    return np.sum(x * ((qp.P @ x.T).T / 2 + qp.q), axis=-1)


def qp_violation(qp: QP, x: np.ndarray) -> Any:
    image = (qp.A @ x.T).T
    excess = np.maximum(qp.l - image, image - qp.u).max(axis=-1, initial=0)
    return excess / (1 + abs(image).max(axis=-1))


def penalized_qp_objective(model: PenalizedQP, x: np.ndarray) -> float:
    square = np.sum((model.Q.F @ x) ** 2) if hasattr(model.Q, "F") else x @ model.Q @ x
    value = square / 2 - model.b @ x + np.sum(model.mu * abs(x))
    if model.d is not None:
        lengths = np.sqrt(np.einsum("ij,ij->i", model.H, model.H))
        shortfall = np.maximum(model.d - model.H @ x, 0)[lengths > 0] / lengths[lengths > 0]
        value += model.gamma * np.sum(shortfall**2) / 2
    return float(value)


def penalized_qp_violation(model: PenalizedQP, x: np.ndarray) -> float:
    return float(norm(np.maximum(model.H @ x - model.c, 0)) / (1 + norm(model.c)))


def penalized_qp_residual(model: PenalizedQP, x: np.ndarray, z: np.ndarray) -> float:
    """The paper's Res, for a factored Q and an H without zero rows."""
    pull = np.asarray(z)
    if model.d is not None:
        squares = np.einsum("ij,ij->i", model.H, model.H)
        pull = pull - model.gamma * np.maximum(model.d - model.H @ x, 0) / squares
    gradient = (model.Q.F @ x) @ model.Q.F - model.b + pull @ model.H
    distance = np.where(
        x == 0, np.maximum(abs(gradient) - model.mu, 0), gradient + model.mu * np.sign(x)
    )
    gap = model.H @ x - model.c
    primal = norm(np.where(z > 0, gap, np.maximum(gap, 0))) / (1 + norm(model.c))
    return float(max(primal, norm(distance) / (1 + norm(model.b)), -np.min(z)))


def _misfit(S: np.ndarray, X: np.ndarray) -> float:
    """<S, X> - log det X, summed over a stack. Infinite unless X is positive definite."""
    try:
        lower = np.linalg.cholesky((X + X.mT) / 2)
    except np.linalg.LinAlgError:
        return np.inf
    return float(np.sum(S * X) - 2 * np.log(lower.diagonal(axis1=-2, axis2=-1)).sum())


def joint_objective(model: JointInverseCovariance, T: np.ndarray) -> float:
    off = T * (1 - np.eye(T.shape[-1]))
    fused = model.penalty == "fused"
    across = abs(np.diff(off, axis=0)) if fused else np.linalg.norm(off, axis=0)
    return float(_misfit(model.S, T) + model.alpha * abs(off).sum() + model.beta * across.sum())


def latent_objective(model: LatentInverseCovariance, T: np.ndarray, L: np.ndarray) -> float:
    """Infinite unless L is positive semidefinite, up to rounding."""
    if np.linalg.eigvalsh(L)[0] < -1e-10 * abs(T).max():
        return np.inf
    penalty = model.alpha * abs(T - np.diag(T.diagonal())).sum() + model.mu * L.trace()
    return float(_misfit(model.S, T - L) + penalty)


def inverse_covariance_objective(model: InverseCovariance, X: np.ndarray) -> float:
    """Infinite unless X is positive definite."""
    X = (X + X.T) / 2
    smooth = _misfit(model.S, X)
    if model.groups is None:
        weights = model.alpha if np.ndim(model.alpha) else model.alpha * (1 - np.eye(len(X)))
        return float(smooth + np.sum(weights * abs(X)))
    labels = np.asarray(model.groups)
    entries, labels = abs(X[labels >= 0]), labels[labels >= 0]
    norms = np.zeros(labels.max() + 1)
    if model.norm == np.inf:
        np.maximum.at(norms, labels, entries)
    else:
        norms = np.bincount(labels, entries**model.norm) ** (1 / model.norm)
    return float(smooth + np.sum(model.alpha * norms))


def inverse_covariance_gap(model: InverseCovariance, X: np.ndarray, Z: np.ndarray) -> float:
    """The relative duality gap of a plain graphical lasso, with Z clipped into the dual's box."""
    reach = model.alpha * (1 - np.eye(len(X)))
    bound = len(X) - _misfit(0 * X, np.clip(Z, model.S - reach, model.S + reach))
    return relative_error(bound, inverse_covariance_objective(model, X))


def robust_pca_objective(model: RobustPCA, low_rank: np.ndarray) -> float:
    """At the feasible point whose sparse part is M less `low_rank`."""
    lam = max(low_rank.shape) ** -0.5 if model.lam is None else model.lam
    rest = (model.M - low_rank)[... if model.observed is None else model.observed]
    return float(norm(low_rank, "nuc") + lam * abs(rest).sum())


def robust_pca_gap(model: RobustPCA, low_rank: np.ndarray, dual: np.ndarray) -> float:
    """The relative duality gap at the default weight, with `dual` shrunk until it is feasible."""
    lam = max(dual.shape) ** -0.5
    dual = np.clip(dual, -lam, lam)
    bound = np.sum(model.M * dual) / max(norm(dual, 2), 1)
    return relative_error(bound, robust_pca_objective(model, low_rank))


def completion_error(seen: np.ndarray, M: np.ndarray, weight: float, X: np.ndarray) -> float:
    """How far a proximal gradient step moves X, over the norm of the loss's gradient."""
    gradient = seen * X - M
    moved = X - gradient
    squares, vectors = np.linalg.eigh(moved.T @ moved)
    kept = vectors[:, squares > weight**2]
    moved = moved @ kept * (1 - weight / np.sqrt(squares[squares > weight**2])) @ kept.T
    return float(norm(moved - X) / norm(gradient))


def max_cut_gap(sdp: SDP, X: np.ndarray, y: np.ndarray) -> float:
    """The relative gap to the bound that y gives, once it is lowered until it is feasible."""
    lowest = np.linalg.eigvalsh(sdp.C - np.diag(y))[0]
    return relative_error(sdp_objective(sdp, X), y.sum() + len(y) * min(lowest, 0))


def nearest_correlation_residual(G: np.ndarray, X: np.ndarray) -> float:
    """The nearest correlation matrix is the positive part of G + diag(y). X gives that y."""
    values, vectors = np.linalg.eigh(G + np.diag(np.einsum("ij,ij->i", X - G, X)))
    distance = float(norm(X - vectors * np.maximum(values, 0) @ vectors.T) / norm(X))
    return max(distance, correlation_defect(X))


def correlation_defect(matrix: np.ndarray) -> float:
    """How far a matrix is from symmetric, of unit diagonal and positive semidefinite."""
    defects = abs(matrix - matrix.T).max(), abs(matrix.diagonal() - 1).max()
    return float(max(*defects, -np.linalg.eigvalsh(matrix)[0]))


def _blocks(value: Any) -> tuple:
    return value if isinstance(value, tuple) else (value,)


def _equations(sdp: SDP) -> list[Any]:
    return [A if scipy.sparse.issparse(A) else A.reshape(len(A), -1) for A in _blocks(sdp.A)]


def _negative_part(matrix: np.ndarray) -> float:
    return float(norm(np.minimum(np.linalg.eigvalsh((matrix + matrix.T) / 2), 0)))


def sdp_objective(sdp: SDP, X: Any) -> float:
    """Q must be None or `Diagonal`."""
    bend = 0 if sdp.Q is None else np.sum(sdp.Q.entries * X**2) / 2
    return float(bend + sum(np.sum(C * M) for C, M in zip(_blocks(sdp.C), _blocks(X), strict=True)))


def sdp_violation(sdp: SDP, X: Any) -> float:
    image = sum(A @ M.ravel() for A, M in zip(_equations(sdp), _blocks(X), strict=True))
    defects = [_negative_part(M) / (1 + norm(M)) for M in _blocks(X)]
    defects += [-M.min() / (1 + norm(M)) for M in _blocks(X) if sdp.nonnegative]
    return float(max(norm(image - sdp.b) / (1 + norm(sdp.b)), *defects))


def sdp_infeasibility_defect(sdp: SDP, y: np.ndarray) -> float:
    """Zero if b'y > 0 while -sum_i y_i A_i is positive semidefinite."""
    sums = [-(y @ A).reshape(C.shape) for A, C in zip(_equations(sdp), _blocks(sdp.C), strict=True)]
    return max(_negative_part(M) / norm(M) for M in sums) if sdp.b @ y > 0 else np.inf


def sdp_unboundedness_defect(sdp: SDP, X: Any) -> float:
    """Zero if X is a positive semidefinite direction of descent that keeps the equations."""
    homogeneous = SDP(sdp.C, sdp.A, 0 * sdp.b)
    unit = tuple(M / max(map(norm, _blocks(X))) for M in _blocks(X))
    return sdp_violation(homogeneous, unit) if sdp_objective(sdp, X) < 0 else np.inf


def qp_infeasibility_defect(qp: QP, y: np.ndarray) -> float:
    """Zero if A'y = 0 while the bounds' support function at y is negative."""
    support = np.sum(y * np.where(y > 0, qp.u, np.where(y < 0, qp.l, 0)))
    A = scipy.sparse.csr_array(qp.A).toarray()
    return float(norm(y @ A) / (norm(abs(y) @ abs(A)) + 1e-300)) if support < 0 else np.inf


def qp_unboundedness_defect(qp: QP, x: np.ndarray) -> float:
    """Zero if q'x < 0 and P x = 0, while A x moves towards no finite bound."""
    P, A = (scipy.sparse.csr_array(matrix).toarray() for matrix in (qp.P, qp.A))
    image = A @ x
    blocked = np.where(np.isfinite(np.where(image > 0, qp.u, qp.l)), image, 0)
    shares = (norm(part) / (norm(M) * norm(x) + 1e-300) for part, M in ((blocked, A), (P @ x, P)))
    return float(max(shares)) if qp.q @ x < 0 else np.inf


def _times(M: np.ndarray, x: np.ndarray) -> np.ndarray:
    return (M @ x[..., None])[..., 0]


def batch_solutions(batch: Batch) -> np.ndarray:
    """Of definite QPs, each as Lawson and Hanson's least-distance problem, by SciPy's NNLS."""

    def solution(P: np.ndarray, q: np.ndarray, A: np.ndarray, b: np.ndarray) -> np.ndarray:
        root, centre = np.linalg.inv(np.linalg.cholesky(P)), np.linalg.solve(P, -q)
        columns, last = -np.vstack([root @ A.T, b - A @ centre]), np.eye(len(q) + 1)[-1]
        residual = columns @ scipy.optimize.nnls(columns, last)[0] - last
        return centre - residual[:-1] @ root / residual[-1]

    return np.array([solution(*member) for member in batch.members()])


def batch_error(batch: Batch, x: np.ndarray, exact: np.ndarray) -> float:
    """The worst member's relative error in the objective, or its violation of a constraint."""
    value, optimum = (np.sum(v * (_times(batch.P, v) / 2 + batch.q), axis=1) for v in (x, exact))
    image = _times(batch.A, x)
    slack = batch.b - image
    if batch.cones:
        cones = np.split(slack, np.cumsum(batch.cones)[:-1], axis=1)
        slack = np.stack([cone[:, 0] - norm(cone[:, 1:], axis=1) for cone in cones], axis=1)
    violation = -slack.min(axis=1) / (1 + abs(image).max(axis=1))
    return float(np.max([abs(value - optimum) / (1 + abs(optimum)), violation]))


def batch_gradient_error(batch: Batch, gradient: np.ndarray, exact: np.ndarray) -> float:
    """Against the derivative of |x|^2 in q along the constraints that are active at `exact`.

    A member whose constraint is only just active, or only just not, has a kink and is skipped.
    """
    errors = []
    for (P, q, A, b), x, given in zip(batch.members(), exact, gradient, strict=True):
        slack, normals, bends = b - A @ x, A, []
        if batch.cones:
            slack, normals, bends = _linearised_cones(A, slack, batch.cones)
        active = slack < 1e-7
        multipliers = np.linalg.lstsq(normals[active].T, -P @ x - q)[0]
        if np.any(slack[~active] < 1e-4) or np.any(multipliers < 1e-4):
            continue
        if batch.cones:
            P = P + np.tensordot(multipliers, np.array(bends)[active], 1)
        free = scipy.linalg.null_space(normals[active]) if active.any() else np.eye(len(x))
        wanted = -2 * free @ np.linalg.solve(free.T @ P @ free, x @ free)
        errors.append(norm(given - wanted) / (1 + norm(wanted)))
    return float(np.max(errors))


def _linearised_cones(A: np.ndarray, slack: np.ndarray, sizes: tuple[int, ...]) -> tuple:
    """Each cone as |u| - t <= 0: its slack, its gradient and its Hessian in x."""
    found, edges = [], np.cumsum(sizes)[:-1]
    for rows, s in zip(np.split(A, edges), np.split(slack, edges), strict=True):
        length = norm(s[1:])
        along = s[1:] @ rows[1:] / length
        bend = (rows[1:].T @ rows[1:] - np.outer(along, along)) / length
        # The tip of a cone is a kink too.
        found.append((s[0] - length if length > 1e-4 else 1e-5, rows[0] - along, bend))
    return tuple(map(np.array, zip(*found, strict=True)))


def convex_fit_optimum(model: QP) -> float:
    """A convex sequence is a line plus hinges with non-negative weights, found in turn."""
    noisy, knots = -model.q, np.zeros(0, int)
    t = np.arange(len(noisy)) / len(noisy)
    while True:
        basis = np.column_stack([t**0, -(t**0), t, -t, np.maximum(t[:, None] - t[knots], 0)])
        weights = scipy.optimize.nnls(basis, noisy, maxiter=10**5)[0]
        fit = basis @ weights
        gains = np.cumsum(np.cumsum((noisy - fit)[::-1]))[-2::-1] / len(noisy)
        if gains.max() < 1e-9 or gains.argmax() in knots:
            return qp_objective(model, fit)
        knots = np.append(knots[weights[4:] > 0], gains.argmax())


def regression_objective(case: Any, x: np.ndarray) -> float:
    """That of a `regression_cases.Fit`. Infinite if a constraint is off by a millionth."""
    eta, y, slopes = case.F @ x, case.y, x[1:]
    with np.errstate(over="ignore"):
        loss = {
            "logistic": lambda: np.logaddexp(0, eta) - y * eta,
            "Poisson": lambda: np.exp(eta) - y * eta,
            "Gamma": lambda: eta + y * np.exp(-eta),
            "Huber": lambda: scipy.special.huber(case.delta, eta - y),
            "softmax": lambda: -y * scipy.special.log_softmax(eta, axis=1),
        }[case.loss]()
    penalty = {
        "l1": lambda: abs(slopes).sum(),
        "groups": lambda: np.sqrt(np.bincount(case.labels.ravel(), slopes.ravel() ** 2)).sum(),
        "signs": lambda: 0 if slopes.min() >= -1e-6 * abs(x).max() else np.inf,
        "ball": lambda: 0 if norm(slopes) <= (1 + 1e-6) * case.weight else np.inf,
        "differences": lambda: abs(np.diff(slopes, axis=0)).sum(),
    }[case.penalty]()
    return float(loss.sum() + case.weight * penalty)


def cone_violation(model: Any, x: np.ndarray) -> float:
    """A bound on the largest distance of b - A x from a zero, linear, second-order, exponential or
    power cone, over the size of the rows."""
    image, cones = model.A @ x, dict(model.cones)
    count = {key: sum(cones.get(key, ())) for key in ("z", "l", "q", "ep")}
    zero, linear, second, exponential, power = np.split(
        model.b - image, np.cumsum([count["z"], count["l"], count["q"], 3 * count["ep"]])
    )
    pieces = np.split(second, np.cumsum(cones.get("q", ()), dtype=int))[:-1]
    distances: list[Any] = [abs(zero), -linear, [norm(piece[1:]) - piece[0] for piece in pieces]]
    # For the curved cones, the least shift along an inner direction that brings the point inside.
    shifts = np.geomspace(1e-12, 1e3, 151)[:, None]
    r, s, t = exponential.reshape(-1, 3).T
    u, v, w = power.reshape(-1, 3).T
    a = np.array(cones.get("p", ()))
    with np.errstate(all="ignore"):
        inside = (
            (s + shifts > 0) & (r - shifts <= (s + shifts) * np.log((t + shifts) / (s + shifts))),
            (u + shifts) ** a * (v + shifts) ** (1 - a) >= abs(w),
        )
    distances += [np.where(own, shifts, np.inf).min(axis=0) for own in inside]
    return float(np.concatenate(distances).max(initial=0) / (1 + abs(image).max()))
