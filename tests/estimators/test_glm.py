"""The generalised linear models, against scikit-learn, statsmodels and Clarabel."""

import pickle
import tracemalloc

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import sklearn
import statsmodels.api as sm
from sklearn import linear_model
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.utils.estimator_checks import check_estimator

from mgadmm_jax import plot, prox
from mgadmm_jax.estimators import GLMClassifier, GLMClassifierCV, GLMRegressor, GLMRegressorCV

from ..support import close, optimum

# scikit-learn 1.10 renames the C of its logistic regression.
pytestmark = pytest.mark.filterwarnings("ignore:'C' was deprecated")
RNG = np.random.default_rng(0)
X = RNG.normal(size=(120, 6)) @ (np.eye(6) + 0.5 * np.eye(6, k=1))
SIGNAL = X @ [0.5, 0, -0.3, 0, 0.2, 0.4]
Y, COUNTS = SIGNAL + RNG.normal(size=120) + 3, RNG.poisson(np.exp(SIGNAL))
AMOUNTS, WEIGHTS = RNG.gamma(2, np.exp(SIGNAL)), RNG.uniform(0.5, 2, 120)
CLASSES = np.array(["low", "mid", "top"])[np.digitize(Y, [2.5, 3.5])]
TIGHT = {"tol": 1e-12, "max_iter": 100_000}
NEWTON = {"solver": "newton-cholesky", "tol": 1e-10}


def assert_same_fit(ours, theirs, tol=1e-5):
    assert ours.coef_.shape == theirs.coef_.shape
    assert np.shape(ours.intercept_) == np.shape(theirs.intercept_) or not ours.fit_intercept
    close(np.append(ours.coef_, ours.intercept_), np.append(theirs.coef_, theirs.intercept_), tol)


@pytest.mark.usefixtures("cpu_route")
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize(
    "estimator",
    [
        GLMRegressor(),
        GLMRegressor("poisson", l1_ratio=0.5, penalty=prox.NonNegative()),
        GLMClassifier(),
        GLMRegressorCV(alphas=3, cv=2),
        GLMClassifierCV(alphas=[0.1, 0.02], cv=2),
    ],
    ids=repr,
)
def test_check_estimator(estimator):
    assert sum(check["status"] == "passed" for check in check_estimator(estimator)) > 50


@pytest.mark.parametrize(
    ("ours", "theirs", "y"),
    [
        (GLMRegressor(alpha=0.1), linear_model.Lasso(0.1, **TIGHT), Y),
        (GLMRegressor(alpha=0), linear_model.LinearRegression(), Y),
        (
            GLMRegressor(alpha=0.1, l1_ratio=0.3, penalty=prox.NonNegative(), fit_intercept=False),
            linear_model.ElasticNet(0.1, l1_ratio=0.3, positive=True, fit_intercept=False, **TIGHT),
            Y,
        ),
        (GLMRegressor("poisson", l1_ratio=0), linear_model.PoissonRegressor(**NEWTON), COUNTS),
        (GLMRegressor("gamma", l1_ratio=0), linear_model.GammaRegressor(**NEWTON), AMOUNTS),
        (
            GLMRegressor("tweedie", l1_ratio=0, power=1.4),
            linear_model.TweedieRegressor(power=1.4, **NEWTON),
            COUNTS * AMOUNTS,
        ),
        (
            GLMRegressor("quantile", 0.03, quantile=0.8),
            linear_model.QuantileRegressor(quantile=0.8, alpha=0.03),
            Y,
        ),
    ],
)
def test_a_regressor_matches_scikit_learn(ours, theirs, y):
    ours.fit(X, y, WEIGHTS), theirs.fit(X, y, WEIGHTS)
    assert_same_fit(ours, theirs)
    np.testing.assert_array_equal(ours.coef_ == 0, theirs.coef_ == 0)
    close(ours.predict(X), theirs.predict(X))
    close(ours.score(X, y, WEIGHTS), theirs.score(X, y, WEIGHTS))


@pytest.mark.parametrize("y", [CLASSES, CLASSES == "top"], ids=["three", "two"])
@pytest.mark.parametrize("alpha", [0, 0.05])
def test_the_classifier_matches_scikit_learn(y, alpha):
    ours = GLMClassifier(alpha, l1_ratio=0).fit(X, y, WEIGHTS)
    theirs = linear_model.LogisticRegression(C=1 / max(alpha * WEIGHTS.sum(), 1e-9), **TIGHT)
    assert_same_fit(ours, theirs.fit(X, y, WEIGHTS))
    close(ours.predict_proba(X), theirs.predict_proba(X))
    close(ours.predict_log_proba(X), theirs.predict_log_proba(X))
    close(ours.decision_function(X), theirs.decision_function(X))
    np.testing.assert_array_equal(ours.predict(X), theirs.predict(X))


def test_an_exposure_and_a_lasso_match_statsmodels():
    model = sm.GLM(COUNTS, sm.add_constant(X), sm.families.Poisson(), exposure=WEIGHTS)
    ours = GLMRegressor("poisson", 0).fit(X, COUNTS, offset=np.log(WEIGHTS))
    close(np.r_[ours.intercept_, ours.coef_], model.fit().params)
    close(ours.predict(X, np.log(WEIGHTS)), model.fit().mu)
    sparse = model.fit_regularized(alpha=np.r_[0, [0.1] * 6], cnvrg_tol=1e-12).params
    ours.set_params(alpha=0.1).fit(X, COUNTS, offset=np.log(WEIGHTS))
    close(np.r_[ours.intercept_, ours.coef_], sparse, 1e-4)


CONSTRAINTS = {
    "budget": (prox.L1Ball(0.5), lambda w: (0, [cp.norm1(w) <= 0.5])),
    "shares": (prox.Simplex(), lambda w: (0, [w >= 0, cp.sum(w) == 1])),
    "monotone": (prox.NonNegative().of(jnp.diff), lambda w: (0, [cp.diff(w) >= 0])),
    "fused": (prox.L1(0.05).of(jnp.diff), lambda w: (0.05 * cp.norm1(cp.diff(w)), [])),
    "groups": (
        prox.GroupNorm(np.arange(6) // 2, 0.2),
        lambda w: (0.2 * cp.sum(cp.norm(cp.reshape(w, (3, 2), "C"), axis=1)), []),
    ),
}


@pytest.mark.parametrize(
    ("family", "name"),
    [*(("poisson", name) for name in CONSTRAINTS), ("huber", "monotone"), ("huber", "groups")],
)
def test_a_constrained_fit_matches_clarabel(family, name):
    penalty, twin = CONSTRAINTS[name]
    ours = GLMRegressor(family, 0.02, 0.5, penalty, delta=0.7).fit(X, COUNTS)
    w, b = cp.Variable(6), cp.Variable()
    eta, (extra, constraints) = X @ w + b, twin(w)
    losses = cp.exp(eta) - cp.multiply(COUNTS, eta)
    losses = losses if family == "poisson" else cp.huber(eta - COUNTS, 0.7) / 2
    optimum(cp.mean(losses) + 0.01 * (cp.norm1(w) + cp.sum_squares(w) / 2) + extra, *constraints)
    close(np.r_[ours.coef_, ours.intercept_], np.r_[w.value, b.value], 1e-3)
    if name in ("budget", "shares", "groups"):
        np.testing.assert_array_equal(ours.coef_ == 0, abs(w.value) < 1e-6)


def test_a_penalty_on_the_features_of_all_classes():
    ours = GLMClassifier(0, penalty=prox.GroupNorm(weight=0.05, axis=1)).fit(X, CLASSES)
    own, W = CLASSES[:, None] == ours.classes_, cp.Variable((6, 3))
    eta = X @ W + np.ones((120, 1)) @ cp.Variable((1, 3))
    loss = (cp.sum(cp.log_sum_exp(eta, axis=1)) - cp.sum(cp.multiply(own, eta))) / 120
    optimum(loss + 0.05 * cp.sum(cp.norm(W, axis=1)))
    close(ours.coef_, W.value.T, 1e-3)
    assert (ours.coef_ == 0).all(axis=0).any()


@pytest.mark.parametrize("container", [np.asarray, scipy.sparse.csr_array, scipy.sparse.csc_matrix])
def test_raw_columns_in_any_container(container):
    scales, shifts = np.logspace(-5, 5, 6), np.array([0, 0, 0, 1.7e9, 0, -1e8])
    raw, plain = container(X * scales + shifts), GLMClassifier(0).fit(X, Y > 3)
    before = raw.copy()
    ours = GLMClassifier(0).fit(raw, Y > 3)
    close(ours.coef_ * scales, plain.coef_)
    close(ours.predict_proba(raw), plain.predict_proba(X))
    assert abs(raw - before).max() == 0


@pytest.mark.parametrize("penalty", [None, prox.L1Ball(1.0)])
def test_a_sparse_design_is_never_densified(penalty):
    sparse = scipy.sparse.random_array((20_000, 500), density=0.01, rng=0, format="csc")
    y = sparse[:, :5] @ np.ones(5) + RNG.normal(size=20_000) / 10
    model = GLMRegressor(alpha=3e-4, penalty=penalty).fit(sparse, y)  # This traces the programs.
    tracemalloc.start()
    model.fit(sparse, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.flatnonzero(model.coef_).max() < 5 and peak < 8 * 20_000 * 500 / 2


def test_frames_pipelines_searches_and_pickles():
    frame = pd.DataFrame({"region": np.arange(120) % 5, "age": np.digitize(X[:, 0], [-1, 0, 1])})
    pipeline = make_pipeline(OneHotEncoder(), GLMRegressor("poisson", penalty=prox.Box(-2, 2)))
    search = GridSearchCV(pipeline, {"glmregressor__alpha": [10, 0.02]}).fit(frame, COUNTS)
    assert search.best_params_ == {"glmregressor__alpha": 0.02}
    close(pickle.loads(pickle.dumps(search)).predict(frame), search.predict(frame), 1e-14)
    fitted = GLMClassifier().fit(frame, pd.Series(CLASSES, dtype="category"))
    assert fitted.feature_names_in_.tolist() == ["region", "age"]
    assert set(fitted.predict(frame)) <= set(CLASSES)


def test_a_path_matches_scikit_learn_and_leaves_the_estimator_alone():
    model = GLMRegressor(l1_ratio=0.8, fit_intercept=False)
    path = model.path(X, Y, 20)
    alphas, coefs, _ = linear_model.enet_path(X, Y, l1_ratio=0.8, alphas=path.alphas, **TIGHT)
    close(path.coefs, coefs.T)
    close(alphas[[0, -1]], abs(Y @ X).max() / 96 * np.array([1, 1e-3]))
    assert not hasattr(model, "n_features_in_") and len(plot.path(path).lines) == 6


@pytest.mark.parametrize(
    ("model", "y"),
    [
        (GLMRegressor("tweedie"), COUNTS),
        (GLMClassifier(), Y > 3),
        (GLMClassifier(), CLASSES),
    ],
)
def test_a_grid_begins_where_the_last_coefficient_vanishes(model, y):
    first = model.path(X, y, 1, sample_weight=WEIGHTS).alphas[0]
    path = model.path(X, y, [0.999 * first, first], sample_weight=WEIGHTS)
    assert not path.coefs[0].any() and path.coefs[1].any()


def test_cross_validation_matches_scikit_learn():
    ours = GLMRegressorCV(alphas=15, cv=KFold(4)).fit(X, Y)
    theirs = linear_model.LassoCV(alphas=ours.alphas_, cv=KFold(4), **TIGHT).fit(X, Y)
    close(2 * ours.loss_path_, theirs.mse_path_)
    assert ours.alpha_ == theirs.alpha_
    assert_same_fit(ours, theirs)
    assert plot.path(ours).figure.axes[1].lines[1].get_xdata()[0] == ours.alpha_


@pytest.mark.parametrize(
    ("search", "single", "y", "scoring", "factor"),
    [
        (GLMClassifierCV(), GLMClassifier(), CLASSES, "neg_log_loss", 1),
        (GLMClassifierCV(), GLMClassifier(), Y > 3, "neg_log_loss", 1),
        (
            GLMRegressorCV("poisson"),
            GLMRegressor("poisson"),
            COUNTS,
            "neg_mean_poisson_deviance",
            2,
        ),
        (GLMRegressorCV("gamma"), GLMRegressor("gamma"), AMOUNTS, "neg_mean_gamma_deviance", 2),
    ],
)
def test_held_out_losses_are_scikit_learns_scores(search, single, y, scoring, factor):
    groups, folds = np.arange(120) % 3, GroupKFold(3)
    search.set_params(alphas=[0.2, 0.02], cv=folds).fit(X, y, groups=groups)
    single.set_params(alpha=0.02)
    scores = cross_val_score(single, X, y, groups=groups, cv=folds, scoring=scoring)
    close(factor * search.loss_path_[1], -scores)


def test_separable_classes_and_an_empty_level_get_a_warning():
    with pytest.warns(ConvergenceWarning, match="separable"):
        assert GLMClassifier(0).fit(X, SIGNAL > 0).score(X, SIGNAL > 0) == 1
    with pytest.warns(ConvergenceWarning, match="only zero counts"):
        GLMRegressor("poisson", 0).fit(np.c_[X[:, 1:], COUNTS == 0], COUNTS)


@pytest.mark.parametrize(
    ("model", "data", "message"),
    [
        (GLMRegressor("poisson"), {"y": -COUNTS}, "y must not be negative for the poisson"),
        (GLMRegressor("gamma"), {"y": COUNTS}, "y must be positive for the gamma"),
        (GLMRegressor("binomial"), {}, "family must be one of"),
        (GLMRegressor("tweedie", power=3), {}, r"power must be a number in \[1, 2\]"),
        (GLMRegressor("quantile", quantile=1), {}, r"quantile must be a number in \(0, 1\)"),
        (GLMRegressor(alpha=-1), {}, "alpha must be"),
        (GLMRegressor(l1_ratio=np.nan), {}, "l1_ratio must be"),
        (GLMRegressor(penalty="l2"), {}, "penalty must be a term"),
        (GLMRegressor(), {"sample_weight": -WEIGHTS}, "sample_weight is negative in row 0"),
        (GLMRegressor(), {"X": np.where(X > 2, np.nan, X)}, "X contains NaN"),
        (GLMRegressor(), {"X": np.ma.masked_greater(X, 2)}, "X has masked"),
        (GLMRegressor(), {"offset": np.full(120, -np.inf)}, "offset contains infinity"),
        (GLMRegressor(), {"offset": WEIGHTS[1:]}, r"offset has shape \(119,\)"),
        (GLMRegressorCV(alphas=[]), {}, "alphas must be"),
        (GLMClassifier(), {"y": ["a"] * 120}, "only one class, 'a'"),
        (
            GLMRegressor(penalty=prox.Simplex() + prox.Box(upper=-1.0)),
            {},
            "PRIMAL_INFEASIBLE",
        ),
    ],
)
def test_bad_input_is_named(model, data, message):
    with pytest.raises((ValueError, TypeError), match=message):
        model.fit(**{"X": X, "y": AMOUNTS} | data)


def test_a_pipeline_routes_groups_to_the_folds():
    search, groups = GLMRegressorCV(alphas=[0.1], cv=GroupKFold(3)), np.arange(120) % 3
    expected = search.fit(X, Y, groups=groups).loss_path_
    with sklearn.config_context(enable_metadata_routing=True):
        close(make_pipeline(search).fit(X, Y, groups=groups)[-1].loss_path_, expected)


SHIFTS = 2 * RNG.normal(size=(120, 3))
FIRST_ALPHAS = {
    "huber": (GLMRegressor("huber", delta=0.5), AMOUNTS, None),
    "ties": (GLMRegressor("quantile", quantile=0.4), COUNTS, None),
    "quantile": (GLMRegressor("quantile", quantile=0.7), Y, SHIFTS[:, 0]),
    "poisson": (GLMRegressor("poisson"), COUNTS, SHIFTS[:, 0] / 4),
    "logistic": (GLMClassifier(), Y > 4, SHIFTS[:, 0]),
    "multinomial": (GLMClassifier(), CLASSES, SHIFTS),
    "signs": (GLMRegressor(penalty=prox.Box(-np.inf, 0)), Y, None),
    "order": (GLMRegressor(penalty=prox.NonNegative().of(jnp.diff)), X[:, 2], None),
    "groups": (GLMRegressor(penalty=prox.GroupNorm([0, 0, 0, 1, 1, 1], 0.2)), Y, None),
}


@pytest.mark.parametrize("name", FIRST_ALPHAS)
def test_a_path_begins_just_where_the_first_coefficient_enters(name):
    model, y, offset = FIRST_ALPHAS[name]
    (first,) = model.path(X, y, 1, WEIGHTS, offset).alphas
    at, below = model.path(X, y, [first, 0.99 * first], WEIGHTS, offset).coefs
    assert abs(at).max() < 1e-6 and abs(below).max() > 1e-5


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_a_constant_column_gets_no_coefficient(form):
    constants = np.c_[np.full(120, 1987.3), 0.1 * Y / Y]
    fit = GLMRegressor("poisson", alpha=0).fit(form(np.c_[X, constants]), COUNTS)
    close(fit.coef_, np.r_[GLMRegressor("poisson", alpha=0).fit(X, COUNTS).coef_, 0, 0])


def test_a_row_of_weight_zero_may_hold_anything():
    wild, y, weights = np.r_[np.full((1, 6), 1e300), X], np.r_[1e300, COUNTS], np.r_[0, WEIGHTS]
    model, folds = GLMRegressorCV("poisson", alphas=3), list(KFold(2).split(X))
    clean = sklearn.clone(model).set_params(cv=folds).fit(X, COUNTS, WEIGHTS)
    shifted = [(np.r_[0, train + 1], np.r_[0, test + 1]) for train, test in folds]
    assert_same_fit(model.set_params(cv=shifted).fit(wild, y, weights), clean)


def test_a_fold_is_scored_on_the_classes_that_it_has_seen():
    labels, train, test = np.r_[["odd"] * 5, CLASSES[5:]], np.arange(40, 120), np.arange(40)
    model = GLMClassifierCV([0.2, 0.05, 0.01], cv=[(train, test)]).fit(X, labels)
    without = GLMClassifierCV(model.alphas_, cv=[(train - 5, test[:-5])]).fit(X[5:], labels[5:])
    close(model.mean_loss_, without.mean_loss_, 1e-3)
