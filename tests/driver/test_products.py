"""What a GPU gets in float32: no product in TF32, and no call to the host."""

import re

import jax
import numpy as np
import pytest

import mgadmm_jax as mg
from benchmarks import generators
from mgadmm_jax import smooth

from ..prox.test_terms import TERMS
from ..support import MODELS, SMALL_QP, changed, long, long_unless

F, ONES = SMALL_QP.A, np.ones(20)
STATED = MODELS | {
    "Problem": changed("Problem", f=smooth.Function(lambda x, F: jax.nn.softplus(F @ x).sum(), F)),
    "sparse QP": generators.smoothing_qp(300),
    "the warm-up for -log det": mg.models.InverseCovariance(np.eye(128), 0.1),
    "a nuclear norm of a map": mg.Problem(
        f=smooth.LeastSquares(1, F[:3, :2]), p=mg.prox.NuclearNorm().of(F[:4, :3])
    ),
}
SMOOTH = {
    "Quadratic": smooth.Quadratic(SMALL_QP.P),
    "Logistic": smooth.Logistic(F, ONES),
    "Tweedie": smooth.Tweedie(F, ONES),
}


def of_model(model):
    def reading(t):
        own = jax.tree.map(lambda a: t * a.copy() if isinstance(a, np.ndarray) else a, model)
        result = mg.solve(own)
        return result.objective + sum((part**2).sum() for part in jax.tree.leaves(result.solution))

    return reading


def of_prox_term(term, shape, _):
    point = np.ones(shape, np.float32)
    return lambda t: (term.prox(t * point) ** 2).sum() + term(t * point)


READINGS = {
    **{f"models.{name}": of_model(model) for name, model in STATED.items()},
    **{f"prox.{name}": of_prox_term(*stated) for name, stated in TERMS.items()},
    **{f"smooth.{name}": lambda t, f=f: f(t * np.float32(F[0])) for name, f in SMOOTH.items()},
}
QUICK = [name for name in READINGS if not name.startswith("models")] + ["models.NearestCorrelation"]


@pytest.mark.parametrize("batched", [False, long(True)])
@pytest.mark.parametrize("name", long_unless(READINGS, *QUICK))
def test_every_product_up_to_the_second_derivative_has_full_precision(name, batched):
    """JAX traces the rules of a jitted function after that has returned, outside its scopes."""
    value_and_slope = jax.value_and_grad(jax.jit(READINGS[name]))

    def both_orders(t):
        return jax.jvp(value_and_slope, (t,), (t,))

    program, t = jax.jit(jax.vmap(both_orders) if batched else both_orders), np.ones([2] * batched)
    text = jax.export.export(program, platforms=["cuda"])(t.astype(np.float32)).mlir_module()
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", text)
    assert all("HIGHEST" in line for line in products)
    assert not re.search(r"custom_call @\w*callback", text)
    if name.startswith("models"):
        assert products and "stablehlo.while" in text
