import numpy as np
import pytest
from matplotlib import pyplot

from mgadmm_jax import plot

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
