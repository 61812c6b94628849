"""scikit-learn's own tests of its graphical lasso, pointed at ours."""

import pytest
from sklearn.covariance.tests import test_graphical_lasso as theirs

from mgadmm_jax import estimators

pytestmark = pytest.mark.filterwarnings("ignore:Only one sample available")
globals().update({name: test for name, test in vars(theirs).items() if name.startswith("test_")})


@pytest.fixture
def global_random_seed():
    return 42


@pytest.fixture(autouse=True)
def changed_import(monkeypatch, request):
    for name in ("GraphicalLasso", "GraphicalLassoCV", "graphical_lasso"):
        monkeypatch.setattr(theirs, name, getattr(estimators, name))
    if "alphas" in request.fixturenames and 0 in request.getfixturevalue("alphas"):
        reason = "our first release took a zero among the alphas, so we still do"
        request.applymarker(pytest.mark.xfail(reason=reason, strict=True))
