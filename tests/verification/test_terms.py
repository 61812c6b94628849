import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mgadmm_jax as mg

from ..support import MODELS

CURVATURES = np.array([1.0] * 19 + [30.0])


def l1(share):
    return mg.prox.Custom(
        lambda x: abs(x).sum(), lambda v, t: v - jnp.clip(v, -share * t, share * t)
    )


def bowl(majorizer, curvatures=CURVATURES):
    return mg.smooth.Function(lambda x: curvatures @ x**2 / 2, majorizer=majorizer)


def with_adjoint(transposed):
    def product(x):
        return jax.custom_derivatives.linear_call(
            lambda _, v: jnp.cumsum(v), lambda _, v: transposed(v), (), x
        )

    return mg.operators.Function(product, 20)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"f": bowl(30.0), "p": l1(1.0)}, "no fault found"),
        ({"f": bowl(10.0), "p": l1(1.0)}, "the majorizer of f is too small for (7)"),
        ({"f": bowl(30.0), "p": l1(0.5)}, "the prox of p does not minimise"),
        ({"f": bowl(30.0, 2 - CURVATURES / 10), "p": l1(1.0)}, "f is not convex"),
        ({"f": lambda x: jnp.log(-x @ x)}, "f or its gradient is not finite"),
        ({"A": with_adjoint(jnp.cumsum), "c": np.ones(20)}, "the adjoint of A fails"),
        (
            {
                "q": mg.prox.Custom(lambda y: jnp.where(y.min() < 0, jnp.inf, 0), lambda v, t: v),
                "B": 1,
            },
            "the prox of q returns",
        ),
    ],
)
def test_the_faulty_term_is_named(terms, message):
    verdict = mg.check_problem(mg.Problem(**terms, x_shape=20))
    assert verdict.message.startswith(message)
    assert ";" not in verdict.message
    assert verdict.ok == (message == "no fault found")


@pytest.mark.parametrize("name", ["PenalizedQP", "InverseCovariance", "SDP"])
def test_models_have_no_fault(name):
    assert mg.check_problem(MODELS[name])
