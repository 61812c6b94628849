"""Each rule against XLA, on random inputs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from mgadmm_jax.base.device import tracing_for_numpy
from mgadmm_jax.interpreter.rules import RULES, NoRuleError, Types, kernel_for
from mgadmm_jax.interpreter.walk import Tally, Walker

from .cases import CASES

pytestmark = pytest.mark.usefixtures("x64")
WILD = 0.0, -0.0, 1.0, 1e15, -1e15, np.inf, -np.inf, np.nan


def drawn(rng, kind, shape, dtype):
    normal = rng.normal(size=shape)
    special = np.where(rng.random(shape) < 0.4, rng.choice(WILD, shape), normal)
    values, dtype = {
        "f": (normal, dtype),
        "p": (np.exp(3 * normal), dtype),
        "w": (special, dtype),
        "c": (normal + 1j * rng.normal(size=shape), np.result_type(dtype, np.complex64)),
        "b": (normal > 0, bool),
        "i": (rng.integers(-7, 8, shape), np.int32),
    }[kind]
    array = np.array(values, dtype)
    array.flags.writeable = False  # so that a kernel that changes an argument fails
    return array


def traced(function, arguments):
    with tracing_for_numpy(True):
        return jax.make_jaxpr(function)(*arguments)


@pytest.mark.parametrize("name", CASES)
def test_numpy_computes_what_xla_does(name):
    function, kinds = CASES[name]
    rng = np.random.default_rng(0)
    draws = [
        [[drawn(rng, *kind, dtype) for kind in kinds] for _ in range(20)]
        for dtype in (np.float32, np.float64)
    ]
    with jax.default_device("cpu"):
        both = jax.jit(lambda *pair: [function(*arguments) for arguments in pair])
        expected = [both(*pair) for pair in zip(*draws, strict=True)]
    for trials, answers in zip(draws, zip(*expected, strict=True), strict=True):
        walker = Walker(traced(function, trials[0]), Tally())
        for arguments, answer in zip(trials, answers, strict=True):
            with np.errstate(all="ignore"):
                found = walker(*arguments)
            for ours, theirs in zip(found, map(np.asarray, jax.tree.leaves(answer)), strict=True):
                assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
                if theirs.dtype.kind in "fc":
                    tol = 1000 * np.finfo(theirs.dtype).eps
                    np.testing.assert_allclose(ours, theirs, rtol=tol, atol=tol)
                else:
                    np.testing.assert_array_equal(ours, theirs)


@pytest.mark.parametrize(
    "function",
    [
        lambda a: a.mean(axis=0),
        lambda a: a.T.sum(axis=1),
        lambda a: a[:, 0].sum(),
        lambda a: (a + 1j * a).sum(axis=0).imag,
        lambda a: a.cumsum(axis=0)[-1],
        lambda a: jax.lax.cumsum(a, reverse=True)[0],
        lambda a: jax.lax.cumlogsumexp(a / 2000)[-1],
    ],
)
def test_long_sums_keep_the_digits_of_float32(function):
    years = np.random.default_rng(0).integers(1990, 2021, (300_000, 2)).astype(np.float32)
    (found,) = Walker(traced(function, [years]), Tally())(years)
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, jax.jit(function)(np.float64(years)), rtol=1e-5)


@pytest.mark.parametrize("shape", [(), (40,)])
@pytest.mark.parametrize("extreme, sign", [(jax.lax.max, 1), (jax.lax.min, -1)])
def test_of_two_zeros_the_positive_one_is_the_larger(extreme, sign, shape):
    zeros = [np.zeros((), np.float32), np.full(shape, -0.0, np.float32)]
    for pair in zeros, zeros[::-1]:
        (found,) = Walker(traced(extreme, pair), Tally())(*pair)
        assert np.all(np.copysign(1, found) == sign)


def test_a_dtype_that_spells_its_byte_order_has_the_same_rules():
    """SciPy's `loadmat` gives those."""
    types = Types(*[[types_of := jax.ShapeDtypeStruct((2,), np.dtype("f8").newbyteorder("<"))]] * 2)
    assert not types_of.dtype.isbuiltin and kernel_for("exp", types, {}) is np.exp


def test_every_rule_has_a_case(monkeypatch):
    rng, used = np.random.default_rng(0), set()
    monkeypatch.setattr(
        "mgadmm_jax.interpreter.walk.kernel_for",
        lambda name, *rest: used.add(name) or kernel_for(name, *rest),
    )
    for function, kinds in CASES.values():
        Walker(traced(function, [drawn(rng, *kind, float) for kind in kinds]), Tally())
    # Every sparse solve tests the call of the host's factorisation. JAX 0.10 has no log2.
    assert set(RULES) - used <= {"buffer_callback", "log2"}


def test_a_parameter_that_a_rule_does_not_know_disables_it():
    types = Types(*[[jax.ShapeDtypeStruct((2,), np.dtype("f8"))]] * 2)
    assert kernel_for("exp", types, {"novelty": None}) is np.exp
    with pytest.raises(NoRuleError, match="novelty"):
        kernel_for("exp", types, {"novelty": True})


@pytest.mark.parametrize(
    "function",
    [
        jax.scipy.special.i0,
        lambda x: x.astype(jnp.bfloat16) * 2,
        lambda x: x + jax.random.normal(jax.random.key(0)),
        lambda x: x.at[0].apply(jnp.sin),
        lambda x: x.at[np.array([0])].apply(jnp.real),
        lambda x: x.at[np.array([0])].apply(jnp.ones_like),
        lambda x: jax.lax.cond(x[0] > 0, jax.scipy.special.i0, jnp.sin, x),
    ],
)
def test_what_has_no_rule_is_refused_before_it_runs(function):
    with pytest.raises(NoRuleError):
        Walker(traced(function, [np.ones(2)]), Tally())
