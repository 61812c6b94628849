"""One of everything that users may have pickled, made through the public names alone.

`python tests/released/objects.py FILE`, with a release on the path, writes that release's pickles.
What the later releases added is under the keys "second" and "third".
"""

import gzip
import operator
import pickle
import sys
import warnings

import jax.numpy as jnp
import numpy as np
import scipy.sparse

import mgadmm_jax as mg
from mgadmm_jax import estimators, models, operators, prox, smooth
from mgadmm_jax.__main__ import examples

RNG = np.random.default_rng(0)
F, B, DATA = RNG.normal(size=(6, 3)), RNG.normal(size=6), RNG.normal(size=(30, 4))
RELEASED_EXAMPLES = list(examples())[:8]
SECOND_EXAMPLES = list(examples())[8:12]
POINT = np.array([[0.9, -0.4, 0.2], [-0.4, 1.5, 0.1], [0.2, 0.1, -0.7]])


def problems():
    fit = smooth.LeastSquares(F, B) + 0.5 * smooth.Function(jnp.sum) + jnp.sum
    groups = abs(np.subtract.outer(np.arange(8), np.arange(8))) - 1
    return {name: model for name, model in examples().items() if name in RELEASED_EXAMPLES} | {
        "Problem": mg.Problem(f=fit, p=prox.L1(0.5)),
        "groups": models.InverseCovariance(examples()["InverseCovariance"].S, 0.1, groups, 2),
        "infeasible": models.QP([[1.0]], [0.0], [[1.0], [1.0]], [1, -9], [9, 0]),
    }


def vector_terms():
    return [
        *(prox.L1(0.3), prox.L2Norm(0.3), prox.LInfNorm(0.3), prox.ElasticNet(0.3, 0.2)),
        *(prox.NonNegative(), prox.Box(0, 0.5), prox.Simplex(2.0), prox.GroupNorm([0, 0, 1], 0.3)),
        *(prox.L1Ball(0.5), prox.L2Ball(0.5), prox.LInfBall(0.5), prox.Conjugate(prox.L1(0.3))),
        *(prox.SecondOrderCone(), prox.ExponentialCone()),
        prox.SeparableSum((prox.L1(0.3), None), (1, 2)),
        prox.Custom(jnp.sum, operator.sub),
    ]


def everything():
    warnings.simplefilter("ignore", mg.ConvergenceWarning)
    stated = problems()
    results = {name: mg.solve(problem) for name, problem in stated.items()}
    sparse = operators.Sparse([0, 1], [1, 2], [2.0, 3.0], (2, 3))
    return {
        "problems": stated,
        "results": results,
        "objectives": {name: float(result.objective) for name, result in results.items()},
        "statuses": list(mg.Status),
        "verdict": mg.verify(stated["QP"], results["QP"]),
        "methods": [
            mg.MGADMM(),
            mg.MGADMM(1.5, accelerate="halpern", x_step="cg"),
            mg.MGADMM.plain(),
            mg.SPADMM.plain(),
        ],
        "vector terms": vector_terms(),
        "matrix terms": [
            *(prox.NuclearNorm(0.3), prox.PSDCone(), prox.NegLogDet(), prox.PositiveDefinite(0.1))
        ],
        "smooth terms": [
            *(smooth.Linear(F[0]), smooth.Quadratic(F.T @ F), smooth.Logistic(F, np.sign(B))),
            *(smooth.Huber(F, B), smooth.SquaredHinge(scipy.sparse.csr_array(F), B)),
            stated["Problem"].f,
        ],
        "placed terms": [smooth.PerBlock((None, jnp.sum)), smooth.OfConstraint(jnp.sum)],
        "operators": [
            *(operators.Dense(F), sparse, operators.Diagonal(F[0]), operators.Gram(F)),
            operators.Function(jnp.flip, 3),
        ],
        "estimators": [
            estimators.GraphicalLasso(0.1).fit(DATA),
            estimators.GraphicalLassoCV(alphas=[0.3, 0.1], cv=2).fit(DATA),
            estimators.RobustPCA().fit(DATA),
        ],
    }


def readings(stored):
    """What the terms, operators and estimators compute."""
    lasso, cross_validated, robust = stored["estimators"]
    found = [
        *(term.prox(POINT[0], 0.7) for term in stored["vector terms"]),
        *(term.prox(POINT, 0.7) for term in stored["matrix terms"]),
        *(term(POINT[0]) for term in stored["smooth terms"]),
        stored["placed terms"][0]((POINT[0], POINT[1])),
        *(A.apply(jnp.asarray(POINT[0])) for A in stored["operators"]),
        *(lasso.score(DATA), cross_validated.mahalanobis(DATA), robust.transform(DATA)),
    ]
    return [np.asarray(value) for value in found]


def second_problems():
    image = np.cos(np.arange(30.0)).reshape(5, 6)
    variation = prox.GroupNorm(axis=0, weight=0.1).of(operators.Gradient(image.shape))
    blur = operators.Convolution(np.ones((2, 2)) / 4, image.shape)
    fused = prox.NonNegative() + 2 * prox.L1() + prox.Hinge(0.5).of(np.diff(np.eye(3), axis=0))
    return {name: model for name, model in examples().items() if name in SECOND_EXAMPLES} | {
        "sum": mg.Problem(f=smooth.LeastSquares(F, B), p=fused, x0=np.zeros(3)),
        "image": mg.Problem(f=smooth.LeastSquares(blur, image), p=variation),
        "quantile": mg.Problem(p=prox.Pinball(0.3).of(F, offset=B)),
        "rates": mg.Problem(p=prox.Entropy() + prox.Poisson(abs(B)).of(abs(F))),
    }


def of_second_release():
    stated = second_problems()
    fitted = [
        estimators.GraphicalLassoIC([0.3, 0.1]).fit(DATA),
        estimators.LatentGraphicalLasso(0.1, 0.5).fit(DATA),
        estimators.JointGraphicalLasso(0.1, 0.1).fit(DATA, np.arange(30) % 2),
    ]
    return {
        "problems": stated,
        "results": {name: mg.solve(problem) for name, problem in stated.items()},
        "estimators": fitted,
        "scores": scores(fitted),
    }


def scores(fitted):
    return [estimator.score(DATA, np.arange(30) % 2) for estimator in fitted]


def third_problems():
    counts, labels = np.arange(6.0), np.arange(6) % 3
    rates = smooth.Tweedie(F, counts, 1.5, weights=1 + counts, offset=B / 9)
    return {
        "Tweedie": mg.Problem(f=rates, p=prox.L1(0.5)),
        "Multinomial": mg.Problem(f=smooth.Multinomial(F, labels), p=prox.ElasticNet(0.1, 0.5)),
    }


def of_third_release():
    stated, classes = third_problems(), np.arange(30) % 2
    fitted = [
        estimators.GLMRegressor(alpha=0.01).fit(DATA, classes),
        estimators.GLMClassifier(alpha=0.01).fit(DATA, classes),
        estimators.GLMRegressorCV(alphas=[0.1, 0.01], cv=2).fit(DATA, classes),
        estimators.GLMClassifierCV(alphas=[0.1, 0.01], cv=2).fit(DATA, classes),
    ]
    return {
        "problems": stated,
        "results": {name: mg.solve(problem) for name, problem in stated.items()},
        "estimators": fitted,
        "scores": scores(fitted),
    }


if __name__ == "__main__":
    stored = everything()
    stored["readings"] = readings(stored)
    if hasattr(models, "JointInverseCovariance"):
        stored["second"] = of_second_release()
    if hasattr(smooth, "Tweedie"):
        stored["third"] = of_third_release()
    with gzip.open(sys.argv[1], "wb") as file:
        pickle.dump(stored, file)
