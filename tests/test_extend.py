"""Terms, operators and models that users add."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mgadmm_jax as mg
from mgadmm_jax import extend

from .support import close, optimum, solved, staged

B = np.array([3.0, -1.0, 0.5, 2.0])


class Distance(extend.ProxTerm):
    centre: jax.Array
    polyhedral = True

    def value(self, x):
        return jnp.sum(abs(x - self.centre))

    def kernel(self, v, step):
        return v - jnp.clip(v - self.centre, -step, step)


class Misfit(extend.SmoothTerm):
    b: jax.Array

    def value(self, x):
        return jnp.sum((x - self.b) ** 2) / 2

    def majorizer(self):
        return 1.0


class Lag(extend.Operator):
    input_shape: tuple = extend.static()
    decay: float = 1.0

    def apply(self, x):
        return x[1:] - self.decay * x[:-1]


class WrongLag(Lag):
    def adjoint(self, y):
        return jnp.append(y, 0)


class Smoothing(extend.Model):
    b: jax.Array
    weight: float

    def problem(self):
        penalty = Distance(-0.5).of(Lag(self.b.shape, 0.9))
        return mg.Problem(f=Misfit(self.b), p=self.weight * penalty)


def test_a_prox_term_may_declare_its_domain():
    class Positive(mg.extend.ProxTerm):
        def value(self, x):
            return jnp.where((x >= 0).all(), 0, jnp.inf)

        def kernel(self, v, step):
            return jnp.maximum(v, 0)

        def domain_support(self, direction):
            return jnp.minimum(direction, 0), 0.0

    with pytest.warns(mg.ConvergenceWarning, match="PRIMAL_INFEASIBLE"):
        mg.solve(mg.Problem(p=Positive(), A=np.ones((1, 2)), c=[-1.0]))


def test_they_work_together():
    x, model = cp.Variable(4), Smoothing(B.tolist(), 0.7)
    best = optimum(cp.sum_squares(x - B) / 2 + 0.7 * cp.norm1(x[1:] - 0.9 * x[:-1] + 0.5))
    result = solved(model)
    close(result.objective, best)
    assert mg.verify(model, result).ok and mg.check_problem(model).ok


@pytest.mark.usefixtures("x64")
def test_their_fields_are_data():
    gradient = jax.grad(lambda model: mg.solve(model, tol=1e-9).objective)
    slopes = staged(gradient, jit=False)(Smoothing(B, 0.7))
    x = solved(Smoothing(B, 0.7), tol=1e-9).solution.x
    close(slopes.b, B - x)
    close(slopes.weight, abs(x[1:] - 0.9 * x[:-1] + 0.5).sum())


def test_their_faults_are_named():
    with pytest.raises(ValueError, match=r"Smoothing\.b holds NaN"):
        mg.solve(Smoothing([np.nan, 1.0], 1.0))
    verdict = mg.check_problem(mg.Problem(f=Misfit(B), p=mg.prox.L1().of(WrongLag((4,)))))
    assert "adjoint" in verdict.message


def test_values_from_outside_never_go_stale():
    class Ridge(extend.ProxTerm):
        def value(self, x):
            return outside * jnp.sum(x**2) / 2

        def kernel(self, v, step):
            return v / (1 + step * outside)

    class Stretch(extend.Operator):
        input_shape = (4,)

        def apply(self, x):
            return outside * x

        def adjoint(self, y):
            return outside * y

    for outside in 1.0, 3.0:
        problem = mg.Problem(f=mg.smooth.LeastSquares(Stretch(), B), p=Ridge())
        close(solved(problem).solution.x, B / (outside + 1))
