"""A demo: one small instance of each model and a Poisson regression, on any device."""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import mgadmm_jax as mg
from mgadmm_jax.command_line import solve_file
from mgadmm_jax.problem.model import Model


def examples() -> dict[str, Model]:
    rng = np.random.default_rng(0)
    F, H, q = rng.normal(size=(5, 12)), rng.normal(size=(20, 12)), rng.normal(size=12)
    c, S = rng.uniform(0.5, 1, 20), np.cov(rng.normal(size=(8, 40)))
    G = np.array([[1.0, 0.9, -0.9], [0.9, 1.0, 0.9], [-0.9, 0.9, 1.0]])
    M = np.outer(c, q) + 5 * (rng.random((20, 12)) < 0.05)
    models = [
        mg.Problem(f=lambda x: jax.nn.softplus(H @ x).sum(), p=mg.prox.L1(0.5), x_shape=12),
        mg.models.PenalizedQP(mg.operators.Gram(F), q, H, c, mu=1.0, gamma=2.0, d=c - 1),
        mg.models.InverseCovariance(S, alpha=0.1),
        mg.models.QP(F.T @ F, q, H, -c, c),
        mg.models.SDP(S, np.eye(8)[None], np.ones(1)),
        mg.models.NearestCorrelation(G),
        mg.models.RobustPCA(M),
        mg.models.Conic(None, q, np.eye(13, 12, -1), np.eye(13)[0], {"q": [13]}),
    ]
    halves = np.stack([np.cov(rng.normal(size=(8, 20))) for _ in range(2)])
    models += [
        mg.models.JointInverseCovariance(halves, alpha=0.05, beta=0.1, penalty="fused"),
        mg.models.LatentInverseCovariance(S + 1, alpha=0.1, mu=0.3),
    ]
    # The first three entries of x lie in a dual exponential cone, and the others in a power cone.
    cones, target = {"ed": 1, "p": [0.3]}, np.array([1, -2, 0.5, 0.2, 1, 2])
    return {type(model).__name__: model for model in models} | {
        "RobustPCA with noise": mg.models.RobustPCA(M + 0.01 * H, noise=0.15),
        "Conic with power cones": mg.models.Conic(
            np.eye(6), -target, -np.eye(6), np.zeros(6), cones
        ),
    }


def chosen_alpha() -> tuple[float, bool]:
    """The penalty of least extended BIC for a chain of variables, and whether all were solved."""
    samples = np.random.default_rng(0).normal(size=(8, 400)).cumsum(axis=0)
    S, alphas = np.corrcoef(samples), np.geomspace(1, 0.001, 10)
    path = mg.solve_path(lambda alpha: mg.models.InverseCovariance(S, alpha), alphas)
    criterion = mg.models.extended_bic(S, path.solution.precision, samples.shape[1])
    return alphas[criterion.argmin()], bool(path.converged.all())


def claim_counts() -> tuple[Model, np.ndarray]:
    """A Poisson regression on generated policies, in raw units, and the true coefficients.

    Beside the intercept, the columns are a car's price, its yearly distance in km, its power in kW
    and its year of manufacture. None may lower the rate of claims, and the year has no effect.
    """
    rng, size = np.random.default_rng(0), 5000
    columns = rng.lognormal(10, 0.5, size), rng.gamma(4, 3500, size), rng.normal(100, 25, size)
    F = np.column_stack([np.ones(size), *columns, rng.integers(2000, 2025, size)])
    truth = np.array([-2.0, 1e-5, 4e-5, 6e-3, 0.0])
    counts = rng.poisson(np.exp(F @ truth))
    signs = mg.prox.Box([-np.inf, 0, 0, 0, 0], None)
    return mg.Problem(f=lambda x: (jnp.exp(F @ x) - counts * (F @ x)).sum(), p=signs), truth


def main() -> int:
    device = jax.devices()[0]
    print(
        f"mgadmm_jax {mg.__version__} with JAX {jax.__version__} on {device} ({device.device_kind})"
    )
    print(f"{'model':25}{'status':16}{'iterations':>10}{'primal':>10}{'dual':>10}{'objective':>14}")
    alpha, solved = chosen_alpha()
    for name, model in examples().items():
        result = mg.solve(model)
        solved &= bool(result.converged)
        print(
            f"{name:25}{mg.Status(int(result.status)).name:16}{int(result.iterations):10}"
            f"{result.primal_residual:10.1e}{result.dual_residual:10.1e}{result.objective:14.6f}",
            flush=True,
        )
    print(f"Along a path of graphical lassos, the extended BIC chooses alpha = {alpha:.3g}.")
    problem, truth = claim_counts()
    fit = mg.solve(problem)
    status = mg.Status(int(fit.status)).name
    print(
        f"A Poisson regression with signs, on generated raw data, is {status} "
        f"after {fit.iterations} iterations and {fit.finishing_steps} Newton steps."
    )
    for label, x in (("fitted", fit.solution.x), ("true", truth)):
        print(f"{label:8}", *(f"{value:10.2e}" for value in x))
    return 0 if solved and fit.converged else 1


if __name__ == "__main__":
    sys.exit(solve_file(sys.argv[1:]) if sys.argv[1:] else main())
