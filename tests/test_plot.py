import numpy as np
import pytest
from matplotlib import pyplot

import mgadmm_jax as mg
from mgadmm_jax import estimators, plot

from .support import MODELS, SMALL_QP, solved


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def test_convergence_draws_the_history():
    result = solved(SMALL_QP)
    left = plot.convergence(result)
    assert left.lines[1].get_xydata()[-1].tolist() == [result.iterations, result.dual_residual]
    assert left.figure.axes[1].lines[0].get_ydata()[-1] == result.sigma


def test_the_pattern_leaves_zeros_white():
    result = solved(MODELS["InverseCovariance"])
    shown = plot.precision_pattern(result, labels=list("abcdefgh")).images[0].get_array()
    np.testing.assert_array_equal(
        shown.mask, (result.solution.precision == 0) | np.eye(8, dtype=bool)
    )
    with pytest.raises(ValueError, match="square"):
        plot.precision_pattern(np.ones((2, 3)))


def test_a_path_shows_each_edge_and_marks_the_choice():
    X = np.random.default_rng(0).normal(size=(60, 5)).cumsum(axis=1)
    fitted = estimators.GraphicalLassoIC(4).fit(X)
    left = plot.path(fitted)
    last = fitted.precisions_[-1].toarray()[np.triu_indices(5, 1)]
    assert sorted(line.get_ydata()[0] for line in left.lines) == sorted(last)
    assert left.figure.axes[1].lines[1].get_xdata()[0] == fitted.alpha_


def test_a_path_of_any_problem():
    def build(weight):
        return mg.Problem(f=mg.smooth.LeastSquares(1, [3.0]), p=mg.prox.L1(weight))

    result = mg.solve_path(build, [4.0, 1.0])
    np.testing.assert_allclose(plot.path([4, 1], result).lines[0].get_ydata(), [2, 0], atol=1e-4)
    with pytest.raises(ValueError, match="for 2 solutions"):
        plot.path([4, 2, 1], result)


def test_frames_are_columns_or_rows():
    result = solved(MODELS["RobustPCA"])
    for shape, frame in (((4, 5), np.s_[:, 3]), ((3, 4), np.s_[3])):
        shown = [ax.images[0].get_array() for ax in plot.decomposition(result, shape, [3])[:, 0]]
        np.testing.assert_allclose(shown[0].ravel(), MODELS["RobustPCA"].M[frame], atol=1e-4)
        np.testing.assert_array_equal(shown[2].ravel(), result.solution.sparse[frame])
    with pytest.raises(ValueError, match="no frames of shape"):
        plot.decomposition(result, (3, 3))
