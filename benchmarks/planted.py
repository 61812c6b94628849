"""Instances of (1) that are built around a KKT point, so that their optimum is known."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import mgadmm_jax as mg
from mgadmm_jax import operators, prox, smooth

SIZE = 6
PROX_TERMS: dict[str, Any] = {
    "L1": lambda w: prox.L1(w),
    "ElasticNet": lambda w: prox.ElasticNet(w, w),
    "L2Norm": lambda w: prox.L2Norm(w),
    "LInfNorm": lambda w: prox.LInfNorm(w),
    "GroupNorm": lambda w: prox.GroupNorm([0, 0, 0, 1, -1, 1], w),
    "NonNegative": lambda w: prox.NonNegative(),
    "Box": lambda w: prox.Box(-0.5, 1.0),
    "L1Ball": lambda w: prox.L1Ball(2.0),
    "L2Ball": lambda w: prox.L2Ball(1.0),
    "Simplex": lambda w: prox.Simplex(),
    "SecondOrderCone": lambda w: prox.SecondOrderCone(),
}
SMOOTH_TERMS: dict[str, Any] = {
    "Linear": lambda F, b: smooth.Linear(b @ F),
    "Quadratic": lambda F, b: smooth.Quadratic(operators.Gram(F)),
    "LeastSquares": smooth.LeastSquares,
    "Logistic": lambda F, b: smooth.Logistic(F, np.sign(b)),
    "Huber": smooth.Huber,
    "SquaredHinge": smooth.SquaredHinge,
    "callable": lambda F, b: smooth.Function(lambda x: jax.nn.logsumexp(F @ jnp.hstack(x) + b)),
}
OPERATORS: dict[str, Any] = {
    "dense": lambda M: (M, M),
    "sparse": lambda M: (scipy.sparse.csr_array(np.triu(M)), np.triu(M)),
    "diagonal": lambda M: (operators.Diagonal(np.exp(M.diagonal())), np.diag(np.exp(M.diagonal()))),
    "function": lambda M: (operators.Function(lambda x: M @ x, SIZE), M),
}


class Structure(NamedTuple):
    """One side: the names of its terms, and of each block's operator."""

    prox: str
    smooth: str
    operators: tuple[str, ...]

    @classmethod
    def drawn(cls, rng: np.random.Generator) -> "Structure":
        blocks = tuple(map(str, rng.choice(list(OPERATORS), rng.choice([1, 1, 2, 3]))))
        return cls(str(rng.choice(list(PROX_TERMS))), str(rng.choice(list(SMOOTH_TERMS))), blocks)


def _side(rng: np.random.Generator, kind: Structure, z: np.ndarray, cost: float) -> tuple:
    """The smooth term, the prox term, the operators, the image and the objective of one side."""
    count, weight, v = len(kind.operators), rng.uniform(0.2, 1.5), rng.normal(size=SIZE)
    given, matrices = zip(
        *(OPERATORS[name](rng.normal(size=(SIZE, SIZE))) for name in kind.operators), strict=True
    )
    term = PROX_TERMS[kind.prox](weight)
    x = np.concatenate([term.prox(v), rng.normal(size=SIZE * (count - 1))])
    f = SMOOTH_TERMS[kind.smooth](rng.normal(size=(8, x.size)), rng.normal(size=8))
    value, gradient = jax.device_get(jax.jit(jax.value_and_grad(f))(x))
    # The tilt that makes (15) hold at x and z.
    tilt = -gradient - z @ np.hstack(matrices) - np.pad(v - x[:SIZE], (0, x.size - SIZE))
    objective = value + tilt @ x + float(term(x[:SIZE]))
    total, scaled = cost * (f + smooth.Linear(tilt)), PROX_TERMS[kind.prox](cost * weight)
    return total, scaled, given if count > 1 else given[0], np.hstack(matrices) @ x, objective


def planted_problem(
    rng: np.random.Generator, structures: tuple[Structure, Structure], cost: float
) -> tuple[mg.Problem, float]:
    """A problem whose optimum is `cost` times the number returned."""
    z = rng.normal(size=SIZE)
    with jax.enable_x64(True):
        f, p, A, Ax, of_x = _side(rng, structures[0], z, cost)
        g, q, B, By, of_y = _side(rng, structures[1], z, cost)
    return mg.Problem(f=f, p=p, A=A, g=g, q=q, B=B, c=Ax + By), of_x + of_y
