import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import sklearn.covariance
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import mgadmm_jax as mg
from benchmarks import datasets
from mgadmm_jax.estimators import (
    GLMClassifier,
    GLMRegressor,
    GraphicalLasso,
    GraphicalLassoCV,
    GraphicalLassoIC,
    JointGraphicalLasso,
    LatentGraphicalLasso,
    RobustPCA,
)
from mgadmm_jax.models import JointInverseCovariance

from ..support import close, solved

RNG = np.random.default_rng(0)
X = RNG.normal(size=(60, 5)) @ (np.eye(5) + 0.6 * np.eye(5, k=1)) + 3
FRAME = pd.DataFrame(X, columns=list("abcde"))


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
def test_check_estimator_on_the_graphical_lasso():
    for estimator in (GraphicalLasso(), GraphicalLassoCV(alphas=2, n_refinements=1, cv=2)):
        assert sum(check["status"] == "passed" for check in check_estimator(estimator)) > 35


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
def test_check_estimator_on_robust_pca():
    assert sum(check["status"] == "passed" for check in check_estimator(RobustPCA())) > 35


@pytest.mark.parametrize(
    "arguments", [{}, {"assume_centered": True}, {"covariance": "precomputed"}]
)
def test_the_graphical_lasso_matches_scikit_learn(arguments):
    data = np.cov(X.T) if "covariance" in arguments else X
    theirs = sklearn.covariance.GraphicalLasso(
        0.1, tol=1e-9, enet_tol=1e-12, max_iter=999, **arguments
    ).fit(data)
    ours = GraphicalLasso(**theirs.get_params()).fit(data)
    for name in ("precision_", "covariance_", "location_"):
        close(getattr(ours, name), getattr(theirs, name))
    np.testing.assert_array_equal(ours.precision_ == 0, theirs.precision_ == 0)
    close(ours.score(X), theirs.score(X))
    close(ours.mahalanobis(X), theirs.mahalanobis(X))
    close(ours.costs_[-1][0], theirs.costs_[-1][0])


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_cross_validation_chooses_scikit_learns_alpha():
    theirs = sklearn.covariance.GraphicalLassoCV(tol=1e-8, enet_tol=1e-12, max_iter=2000).fit(X)
    ours = GraphicalLassoCV(**theirs.get_params()).fit(X)
    close(ours.alpha_, theirs.alpha_, 0.1)  # The grids are refined around different ends.
    close(ours.precision_, theirs.precision_, 0.01)
    close(*(fitted.cv_results_["mean_test_score"][-1] for fitted in (ours, theirs)), 1e-12)
    assert (
        max(ours.cv_results_["mean_test_score"])
        >= max(theirs.cv_results_["mean_test_score"]) - 1e-4
    )
    assert ours.cv_results_.keys() == theirs.cv_results_.keys()


def test_groups_and_zeros():
    distance = abs(np.subtract.outer(np.arange(5), np.arange(5)))
    fitted = GraphicalLasso(0.7, groups=distance - 1, norm=2, zeros=distance == 2).fit(X)
    assert fitted.precision_[distance == 1].all()
    assert not fitted.precision_[distance >= 2].any()


def test_a_case_on_which_scikit_learn_raises():
    S = datasets.covariance("stocks")
    fitted = GraphicalLasso(0.02, covariance="precomputed").fit(S)
    close(
        fitted.costs_[0][0] - 2 * len(S) * np.log(2 * np.pi),
        datasets.GRAPHICAL_LASSO_OPTIMA["stocks", 0.02],
    )


def test_pipelines_searches_column_names_and_pickle():
    pipeline = make_pipeline(StandardScaler(), GraphicalLasso()).set_output(transform="pandas")
    search = GridSearchCV(pipeline, {"graphicallasso__alpha": [0.05, 5.0]}, cv=3).fit(FRAME)
    assert search.best_params_ == {"graphicallasso__alpha": 0.05}
    assert search.best_estimator_[-1].feature_names_in_.tolist() == list("abcde")
    assert pickle.loads(pickle.dumps(search)).score(FRAME) == search.score(FRAME)


def test_robust_pca_scores_ignore_gross_errors_and_missing_entries():
    clean = np.outer(RNG.uniform(1, 2, 20), RNG.uniform(1, 2, 20))
    dirty = pd.DataFrame(clean + 30 * np.eye(20)).add_prefix("x").mask(np.eye(20, k=3, dtype=bool))
    estimator = clone(RobustPCA()).set_output(transform="pandas")
    scores = estimator.fit_transform(dirty)
    assert scores.columns.tolist() == ["robustpca0"]
    close(estimator.low_rank_, clean, 1e-4)
    close(estimator.inverse_transform(scores), clean, 1e-4)


def test_failures_are_reported_in_scikit_learns_way():
    with pytest.warns(ConvergenceWarning, match="raise max_iter"):
        RobustPCA(max_iter=1).fit(RNG.normal(size=(20, 20)))
    with pytest.raises(ValueError, match="indefinite covariance"):
        GraphicalLasso(covariance="precomputed").fit(1.5 * np.eye(5) - 0.5)


@pytest.mark.long
def test_robust_pca_scores_beside_a_feature_that_is_always_zero():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(30, 2)) @ rng.normal(size=(2, 40)) * (np.arange(40) != 1)
    estimator = RobustPCA().fit(X)
    close(estimator.inverse_transform(estimator.transform(X)), estimator.low_rank_, 1e-4)


def test_a_column_that_is_constant_up_to_rounding_is_named():
    X = np.random.default_rng(0).normal(size=(30, 3))
    X[:, 1] = 0.7
    with pytest.raises(ValueError, match="variable 1"):
        GraphicalLasso(0.1).fit(X)


def test_a_column_may_be_constant_in_one_fold():
    X = np.random.default_rng(0).normal(size=(30, 3))
    X[3:, 1] = 0.7
    assert np.isfinite(
        GraphicalLassoCV(alphas=[0.2, 0.05]).fit(X).cv_results_["mean_test_score"]
    ).all()


@pytest.mark.long
def test_a_mask_is_a_gap_or_is_refused():
    X = np.outer(np.arange(1.0, 13), [1, 2, 1, -1, 2, 1, 1, 2.0])
    masked = np.ma.masked_equal(np.where(np.eye(12, 8), -99, X), -99)
    fitted = RobustPCA(0.6).fit(masked)
    np.testing.assert_allclose(fitted.low_rank_, X, atol=1e-3)
    np.testing.assert_allclose(fitted.inverse_transform(fitted.transform(masked)), X, atol=1e-3)
    with pytest.raises(ValueError, match="X has masked"):
        GraphicalLasso(0.1).fit(masked)


def test_rows_of_any_size_are_scored_despite_a_fill_value():
    X = np.outer(np.arange(1.0, 13), [1, 2, 1, -1, 2, 1, 1, 2.0])
    fitted, rows = RobustPCA(0.6).fit(X), np.array([[1e-4], [1], [1e6]]) * X[4]
    spoilt = np.where(np.arange(8) == 2, 1e20, rows)
    np.testing.assert_allclose(fitted.inverse_transform(fitted.transform(spoilt)), rows, rtol=1e-3)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize(
    "estimator", [GraphicalLassoIC(2), LatentGraphicalLasso(), JointGraphicalLasso(0.1)], ids=str
)
def test_check_estimator_on_the_other_graphical_lassos(estimator):
    assert sum(check["status"] == "passed" for check in check_estimator(estimator)) > 35


def test_the_extended_bic_chooses_as_scikit_learns_fits_would():
    alphas, S, criteria = [2.0, 0.5, 0.2, 0.05, 0.001], np.cov(X.T, bias=True), []
    for alpha in alphas:
        T = sklearn.covariance.graphical_lasso(S, alpha, tol=1e-9, enet_tol=1e-12, max_iter=999)[1]
        fit, edges = np.sum(S * T) - np.linalg.slogdet(T)[1], np.count_nonzero(np.triu(T, 1))
        criteria.append(60 * fit + edges * (np.log(60) + np.log(5)))
    fitted = GraphicalLassoIC(alphas[::-1], gamma=0.25).fit(FRAME)
    close(fitted.criterion_, criteria)
    assert fitted.alpha_ == alphas[np.argmin(criteria)]
    close(fitted.precision_, GraphicalLasso(fitted.alpha_).fit(X).precision_)


def test_the_joint_estimator_fits_and_scores_each_class():
    y = np.repeat(["b", "a"], [20, 40])
    fitted = JointGraphicalLasso(0.1, 0.05, penalty="fused").fit(FRAME, y)
    S = [np.cov(X[y == label].T, bias=True) for label in "ab"]
    close(
        fitted.precision_, solved(JointInverseCovariance(S, 0.1, 0.05, "fused")).solution.precision
    )
    close(clone(fitted).set_params(covariance="precomputed").fit(S).precision_, fitted.precision_)
    laws = map(scipy.stats.multivariate_normal, fitted.location_, fitted.covariance_)
    close(fitted.score(FRAME, y), np.where(y == "a", *(law.logpdf(X) for law in laws)).mean())
    with pytest.raises(ValueError, match="class c, which was not fitted"):
        fitted.score(FRAME, ["c"] * 60)


def test_the_latent_estimator_finds_a_hidden_factor():
    rng = np.random.default_rng(0)
    data = rng.normal(size=(2000, 8)) + rng.normal(size=(2000, 1))
    fitted = LatentGraphicalLasso(0.15, 0.3).fit(data)
    assert fitted.n_latent_ == 1
    assert np.count_nonzero(fitted.sparse_) == 8
    assert fitted.score(data) > GraphicalLasso(0.15).fit(data).score(data)


@pytest.mark.parametrize(
    ("estimator", "word"),
    [
        (GraphicalLassoIC(3, verbose=True), "penalties"),
        (GraphicalLassoCV(alphas=2, n_refinements=2, cv=2, verbose=True), "grid 2 of 2"),
        (RobustPCA(verbose=True), "primal"),
    ],
)
def test_progress(estimator, word, capsys):
    estimator.fit(X)
    assert word in capsys.readouterr().err


def test_the_ends_of_a_list_of_penalties():
    fitted = GraphicalLassoCV(alphas=[0, np.inf]).fit(X)
    assert fitted.cv_results_["alphas"].tolist() == [np.inf, 0]
    close(fitted.precision_, np.linalg.inv(np.cov(X.T, bias=True)), 1e-12)


def test_no_sweep_gives_a_valid_matrix_and_a_warning():
    X = np.random.default_rng(0).normal(size=(50, 4)).cumsum(axis=1)
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        fitted = GraphicalLasso(0.1, max_iter=0).fit(X)
    assert fitted.n_iter_ == 0
    assert np.linalg.eigvalsh(fitted.precision_).min() > 0


def test_robust_pca_leaves_the_noise_that_it_is_given():
    rng = np.random.default_rng(0)
    X = np.outer(rng.normal(size=30), rng.normal(size=12)) + 0.01 * rng.normal(size=(30, 12))
    fitted = RobustPCA(noise=0.25).fit(X)
    close(np.linalg.norm(X - fitted.low_rank_ - fitted.sparse_), 0.25, 1e-4)
    assert fitted.n_components_ == 1


@pytest.mark.parametrize("levels", [pd.Categorical([3, 1, 2] * 20), pd.array(list("nes") * 20)])
def test_a_categorical_column_is_refused_by_name_wherever_a_frame_goes(levels):
    frame, y = FRAME.assign(c=levels), np.arange(60) % 2
    calls = [
        *(own.fit for own in (GraphicalLasso(), JointGraphicalLasso(), RobustPCA())),
        GLMClassifier().fit,
        GLMRegressor().path,
        GLMRegressor().fit(FRAME, y).score,
        lambda F, b: mg.solve(mg.Problem(f=mg.smooth.LeastSquares(F, b))),
        lambda M, _: mg.solve(mg.models.RobustPCA(M)),
    ]
    for call in calls:
        with pytest.raises(TypeError, match=r"column 'c' of .* is categorical.*OneHotEncoder"):
            call(frame, y)


def test_fused_classes_are_neighbours_in_the_order_of_an_ordered_categorical():
    levels, codes = ["low", "unused", "mid", "high"], np.tile([0, 2, 3], 20)
    y = pd.Series(pd.Categorical.from_codes(codes, levels, ordered=True))
    named, numbered = (JointGraphicalLasso(0.1, 0.1, penalty="fused").fit(X, k) for k in (y, codes))
    assert named.classes_.tolist() == ["low", "mid", "high"]
    close(named.precision_, numbered.precision_)
    close(named.score(X, y), numbered.score(X, codes))
