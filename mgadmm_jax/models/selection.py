"""Choosing among the precision matrices of a path."""

from ..base.arrays import namespace
from ..base.pytrees import Data, full_precision
from ..base.reader import Reader


@full_precision
def extended_bic(S: Data, precision: Data, samples: Data, gamma: Data = 0.5) -> Data:
    """n (<S, T> - log det T) + edges (log n + 4 gamma log p), of Foygel and Drton. Less is better.

    Args:
        S: (p, p), the covariance of n `samples`.
        precision: (p, p), or (m, p, p) for a path, which gives m values. An edge is a pair i < j
            whose entry is not exactly zero.
        gamma: not negative. Zero gives the ordinary BIC, and more gives fewer edges.

    >>> import mgadmm_jax as mg
    >>> S, alphas = [[1.0, 0.5], [0.5, 1.0]], [0.6, 0.1]
    >>> path = mg.solve_path(lambda alpha: mg.models.InverseCovariance(S, alpha), alphas)
    >>> alphas[extended_bic(S, path.solution.precision, samples=100).argmin()]
    0.1
    """
    reader = Reader()
    S, T = reader.symmetric("S", S), reader.array("precision", precision)
    if T.shape[-2:] != S.shape:
        raise ValueError(f"precision has shape {T.shape}, but S has shape {S.shape}")
    n, gamma = reader.setting("samples", samples), reader.weight("gamma", gamma)
    reader.require(n >= 1, "samples must be at least 1")
    xp = namespace(S, T, n, gamma)
    sign, log_det = xp.linalg.slogdet(T)
    reader.require(sign > 0, "precision is not positive definite")
    edges = xp.sum(xp.triu(T, 1) != 0, axis=(-2, -1))
    fit = xp.sum(S * T, axis=(-2, -1)) - log_det
    value = n * fit + edges * (xp.log(n) + 4 * gamma * xp.log(1.0 * len(S)))
    return xp.where(reader.valid, value, xp.nan)[()]
