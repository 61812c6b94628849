import jax
import numpy as np
import pytest
from hypothesis import given
from numpy.linalg import eigvalsh, norm
from scipy.special import entr, xlogy

from mgadmm_jax import prox

from ..support import close, seeds, staged

pytestmark = pytest.mark.usefixtures("x64")
GROUPS, WEIGHTS = np.array([0, 0, 0, 3, -1, 1]), np.array([0.7, 0.0, 2.0, 0.4])


def indicator(violation):
    return lambda x: 0.0 if violation(x) <= 1e-9 else np.inf


def grouped(order):
    return lambda x: sum(
        w * norm(np.append(x[k == GROUPS], 0), order) for k, w in enumerate(WEIGHTS)
    )


def below(floor):
    return indicator(lambda X: max(floor - eigvalsh(X)[0], abs(X - X.T).max()))


def exponential_violation(x):
    r, s, t = x
    return min(max(r, abs(s), -t), r - s * np.log(t / s) if s > 0 and t > 0 else np.inf)


# Each term, the shape of its variable, and its value in NumPy.
TERMS = {
    "L1": (prox.L1(np.arange(6) / 3), (6,), lambda x: np.arange(6) @ abs(x) / 3),
    "L2Norm": (prox.L2Norm(0.7), (2, 3), lambda x: 0.7 * norm(x)),
    "LInfNorm": (prox.LInfNorm(0.7), (6,), lambda x: 0.7 * abs(x).max()),
    "ElasticNet": (prox.ElasticNet(0.3, 2), (6,), lambda x: 0.3 * abs(x).sum() + x @ x),
    "GroupNorm 1": (prox.GroupNorm(GROUPS, WEIGHTS, 1), (6,), grouped(1)),
    "GroupNorm 2": (prox.GroupNorm(GROUPS, WEIGHTS, 2), (6,), grouped(2)),
    "GroupNorm inf": (prox.GroupNorm(GROUPS, WEIGHTS, np.inf), (6,), grouped(np.inf)),
    "NuclearNorm": (prox.NuclearNorm(0.7), (2, 3), lambda X: 0.7 * norm(X, "nuc")),
    "NegLogDet": (prox.NegLogDet(), (3, 3), lambda X: -np.log(eigvalsh(X)).sum()),
    "NonNegative": (prox.NonNegative(), (6,), indicator(lambda x: -x.min())),
    "Box": (prox.Box(-0.5, 1e20), (6,), indicator(lambda x: -0.5 - x.min())),
    "LInfBall": (prox.LInfBall(0.5), (6,), indicator(lambda x: abs(x).max() - 0.5)),
    "L1Ball": (prox.L1Ball(1.5), (6,), indicator(lambda x: abs(x).sum() - 1.5)),
    "L2Ball": (prox.L2Ball(1.5), (6,), indicator(lambda x: norm(x) - 1.5)),
    "Simplex": (prox.Simplex(), (6,), indicator(lambda x: max(abs(x.sum() - 1), -x.min()))),
    "SecondOrderCone": (prox.SecondOrderCone(), (6,), indicator(lambda x: norm(x[1:]) - x[0])),
    "ExponentialCone": (prox.ExponentialCone(), (3,), indicator(exponential_violation)),
    "PSDCone": (prox.PSDCone(), (3, 3), below(0)),
    "PositiveDefinite": (prox.PositiveDefinite(0.2), (3, 3), below(0.2)),
    "Conjugate": (prox.Conjugate(prox.L2Norm(0.7)), (6,), indicator(lambda x: norm(x) - 0.7)),
    "SeparableSum": (
        prox.SeparableSum((prox.L2Norm(1.0), None, prox.L1(2.0)), (3, 1, 2)),
        (6,),
        lambda x: norm(x[:3]) + 2 * abs(x[4:]).sum(),
    ),
    "Hinge": (prox.Hinge(0.7), (6,), lambda x: 0.7 * np.maximum(x, 0).sum()),
    "Pinball": (prox.Pinball(0.8), (6,), lambda x: np.maximum(0.8 * x, -0.2 * x).sum()),
    "Entropy": (prox.Entropy(), (6,), lambda x: -entr(x).sum()),
    "Poisson": (prox.Poisson(np.arange(6)), (6,), lambda x: (x - xlogy(np.arange(6), x)).sum()),
    "GroupNorm axis": (
        prox.GroupNorm(axis=0, weight=[0.5, 0, 2]),
        (2, 3),
        lambda x: norm(x, axis=0) @ [0.5, 0, 2],
    ),
    "GroupNorm axis inf": (
        prox.GroupNorm(axis=-1, norm=np.inf),
        (2, 3),
        lambda x: abs(x).max(axis=1).sum(),
    ),
    "GroupNorm regular": (
        prox.GroupNorm(np.arange(6) // 3, [0.5, 2]),
        (6,),
        lambda x: norm(x.reshape(2, 3), axis=1) @ [0.5, 2],
    ),
    "l1 and groups": (
        prox.GroupNorm(GROUPS, WEIGHTS) + prox.L1() / 2,
        (6,),
        lambda x: grouped(2)(x) + abs(x).sum() / 2,
    ),
    "kinks and a box": (
        prox.Box(0.2, 1) + prox.Hinge() + 0.3 * prox.L1(),
        (6,),
        lambda x: 1.3 * x.sum() + indicator(lambda x: abs(x - 0.6).max() - 0.4)(x),
    ),
    "a cone, l1 and a ball": (
        prox.L2Ball(0.5) + prox.NonNegative() + prox.L1(0.1),
        (6,),
        lambda x: 0.1 * x.sum() + indicator(lambda x: max(-x.min(), norm(x) - 0.5))(x),
    ),
    "Custom": (
        prox.Custom(lambda x: x @ x / 2, lambda v, t: v / (1 + t)),
        (6,),
        lambda x: x @ x / 2,
    ),
}
every_term = pytest.mark.parametrize("name", TERMS)


def draw(name, seed):
    rng = np.random.default_rng(seed)
    return rng, 10 ** rng.uniform(-1, 1) * rng.normal(size=TERMS[name][1]), 10 ** rng.uniform(-1, 1)


@every_term
@given(seed=seeds)
def test_prox_gives_a_subgradient_and_is_firmly_nonexpansive(name, seed):
    (term, shape, value), (rng, v, step) = TERMS[name], draw(name, seed)
    x = np.asarray(term.prox(v, step))
    assert np.isfinite(value(x))
    for distance in (0.01, 0.1, 1, 10):
        w = v + distance * rng.normal(size=shape)
        u, nearby = np.asarray(term.prox(w, step)), np.asarray(term.prox(x + w - v, 1e-3))
        for other in (u, nearby):
            assert value(other) >= value(x) + np.vdot(v - x, other - x) / step - 1e-8
        assert np.vdot(u - x, w - v) >= np.vdot(u - x, u - x) - 1e-9


@every_term
def test_value_matches_numpy(name):
    (term, _, value), (_, v, step) = TERMS[name], draw(name, 0)
    x = np.asarray(term.prox(v, step))
    close(term(x), value(x), 1e-9)


@every_term
@given(seed=seeds)
def test_moreau_identity(name, seed):
    term, (_, v, step) = TERMS[name][0], draw(name, seed)
    close(term.prox(v, step) + step * prox.Conjugate(term).prox(v / step, 1 / step), v, 1e-9)


@pytest.mark.parametrize(
    ("norm_term", "ball"),
    [(prox.L1, prox.LInfBall), (prox.L2Norm, prox.L2Ball), (prox.LInfNorm, prox.L1Ball)],
)
@given(seed=seeds)
def test_a_norm_and_its_dual_ball_split_a_point(norm_term, ball, seed):
    _, v, weight = draw("L1", seed)
    close(norm_term(weight).prox(v) + ball(weight).prox(v), v, 1e-12)


@pytest.mark.parametrize("name", ["GroupNorm 2", "GroupNorm inf", "GroupNorm regular"])
@given(seed=seeds)
def test_groups_take_a_step_for_each_entry(name, seed):
    (term, _, value), (rng, v, _) = TERMS[name], draw(name, seed)
    steps = 10 ** rng.uniform(-2, 2, 6)
    x = np.asarray(term.prox(v, steps))
    for other in x + 0.01 * rng.normal(size=(20, 6)):
        assert value(other) >= value(x) + ((v - x) / steps) @ (other - x) - 1e-9


@pytest.mark.parametrize("ball", [prox.L1Ball, prox.L2Ball, prox.LInfBall])
def test_a_ball_of_radius_zero(ball):
    for v in (np.zeros(6), np.arange(6.0)):
        assert not np.any(ball(0.0).prox(v))


@pytest.mark.parametrize(
    ("name", "v"),
    [
        ("NegLogDet", np.eye(3)),
        ("PSDCone", np.diag([1.0, 1.0, -2.0])),
        ("NuclearNorm", 2 * np.eye(2, 3)),
        ("GroupNorm 2", np.array([0, 0, 0, 1, 1, 1.0])),
        ("GroupNorm inf", np.array([0, 0, 0, 1, 1, 1.0])),
        ("Entropy", np.array([-30.0, -1, 0, 1, 5, 1e3])),
        ("ExponentialCone", np.array([1.0, 0.5, 0.3])),
    ],
)
def test_derivatives_at_repeated_eigenvalues_and_zero_groups(name, v):
    term, direction = TERMS[name][0], np.random.default_rng(0).normal(size=v.shape)
    slope = jax.jit(lambda v: jax.jvp(term.prox, (v,), (direction,))[1])(v)
    close(slope, (term.prox(v + 1e-6 * direction) - term.prox(v - 1e-6 * direction)) / 2e-6)


def test_small_singular_values_survive_the_gram_matrix():
    rng = np.random.default_rng(0)
    U, V = np.linalg.qr(rng.normal(size=(9, 3)))[0], np.linalg.qr(rng.normal(size=(3, 3)))[0]
    shrunk = prox.NuclearNorm(1e-9).prox(U * [1, 3e-9, 5e-10] @ V.T)
    close(shrunk, U * [1 - 1e-9, 2e-9, 0] @ V.T, 1e-13)


@pytest.mark.parametrize("shape", [(7, 3), (3, 7)])
@pytest.mark.parametrize("values", [[3, 1, 0.2], [2, 2, 1]], ids=["distinct", "repeated"])
def test_two_derivatives_of_the_nuclear_norm(shape, values):
    rng = np.random.default_rng(0)
    U, V = (np.linalg.qr(rng.normal(size=(size, 3)))[0] for size in shape)
    X, move = U * values @ V.T, rng.normal(size=shape)

    def polar(X):
        left, _, right = np.linalg.svd(X, full_matrices=False)
        return left @ right

    slope, bend = staged(lambda X: jax.jvp(jax.grad(prox.NuclearNorm()), (X,), (move,)))(X)
    close(slope, U @ V.T, 1e-12)
    close(bend, (polar(X + 1e-6 * move) - polar(X - 1e-6 * move)) / 2e-6, 1e-7)


def test_the_nuclear_norm_has_a_subgradient_at_low_rank_and_is_nan_beside_nan():
    X = np.outer([1.0, 2, 0, 2], [3.0, 0, 4])
    value, slope = staged(jax.value_and_grad(prox.NuclearNorm()))(X)
    close([value, np.vdot(slope, X), norm(slope, 2)], [15, 15, 1], 1e-12)
    assert np.isnan(prox.NuclearNorm().value(np.where(X == 3, np.nan, X)))


@pytest.mark.parametrize("shape", [(1000, 20), (20, 1000)])
def test_the_nuclear_norm_allocates_no_square_of_the_long_side_on_a_gpu(shape):
    term, batch = prox.NuclearNorm(), np.ones((3, *shape))
    both = jax.jit(jax.vmap(lambda X: (term.value(X), jax.grad(term.value)(X))))
    text = both.trace(batch).lower(lowering_platforms=("cuda",)).as_text()
    assert "3x1000x20x" in text and "1000x1000x" not in text


@pytest.mark.parametrize(
    ("term", "v", "message"),
    [
        (prox.L1(-1.0), np.ones(2), "weight must not be negative"),
        (prox.Box([0, 2], [1, 1]), np.ones(2), "exceeds .* row 1"),
        (prox.PSDCone(), np.ones((2, 3)), "square"),
        (prox.GroupNorm([0, 1.5]), np.ones(2), "integer labels"),
    ],
)
def test_bad_terms_are_refused(term, v, message):
    with pytest.raises(ValueError, match=message):
        term.prox(v)


def test_a_sum_without_a_closed_form_has_a_value_but_no_prox():
    term = prox.L1() + 2 * prox.L2Norm().of(np.ones((1, 2)), offset=1)
    close(term([3.0, -1.0]), 10)
    with pytest.raises(TypeError, match="no closed-form prox"):
        term.prox([3.0, -1.0])


@pytest.mark.parametrize("weight", [0.5, np.array([0.5, 2.0])])
def test_large_group_labels_are_names(weight):
    v = np.array([3.0, 1, -2, 4, 5])
    named = prox.GroupNorm([2 * 10**10, -1, 20240101, 2 * 10**10, 20240101], weight)
    close(named.prox(v), prox.GroupNorm([1, -1, 0, 1, 0], weight).prox(v))
