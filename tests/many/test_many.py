import jax
import numpy as np
import pytest

import mgadmm_jax as mg
from mgadmm_jax.base import device, remembered
from mgadmm_jax.driver.read import read_request
from mgadmm_jax.estimators import GLMRegressorCV
from mgadmm_jax.many.batch import _affordable_chunk

from ..support import MODELS, SMALL_QP, changed, close, compilations, solved


def test_a_batch_in_chunks_gives_each_member_its_own_answer(capsys):
    costs = np.random.default_rng(0).normal(size=(11, 12)) * np.logspace(-2, 3, 11)[:, None]
    lower = np.tile(SMALL_QP.l, (11, 1))
    lower[3], costs[7, 0] = SMALL_QP.u, np.nan

    def build(data):
        return changed("QP", q=data["q"], l=data["l"])

    with jax.checking_leaks(), pytest.warns(mg.ConvergenceWarning, match="2 of 11 .* Number 3"):
        batch = mg.solve_batch(build, {"q": costs, "l": lower}, chunk_size=4, verbose=True)
    assert batch.status[[3, 7]].tolist() == [mg.Status.PRIMAL_INFEASIBLE, mg.Status.INVALID_INPUT]
    assert "11/11" in capsys.readouterr().err
    assert "9 SOLVED" in repr(batch)
    for index in np.flatnonzero(batch.converged):
        close(batch.objective[index], solved(changed("QP", q=costs[index])).objective)


def test_a_path_is_warm_started_and_compiled_once():
    alphas = np.geomspace(0.2, 0.1, 12)

    def build(alpha):
        return changed("InverseCovariance", alpha=alpha)

    options = {"method": mg.MGADMM(accelerate=False), "tol": 1e-9, "compile": True}
    mg.solve_path(build, alphas[:2], **options)
    with compilations() as seen:
        path = mg.solve_path(build, alphas, **options)
    assert not seen
    alone = [solved(build(alpha), **options) for alpha in alphas]
    close(path.solution.precision, [result.solution.precision for result in alone], 1e-6)
    assert path.iterations.sum() < sum(result.iterations for result in alone)


@pytest.mark.parametrize("many", [mg.solve_batch, mg.solve_path])
def test_members_need_a_common_axis(many):
    with pytest.raises(ValueError, match="common, non-empty first axis"):
        many(lambda _: MODELS["QP"], (np.ones(2), np.ones(3)))


@pytest.fixture
def uploads(monkeypatch):
    """The shapes of the matrices that go to an accelerator."""
    shapes, put = [], jax.device_put

    def recorded(array, *rest, **options):
        if isinstance(array, np.ndarray) and array.ndim == 2:
            shapes.append(array.shape)
            array = array.copy()  # A CPU would share the memory.
        return put(array, *rest, **options)

    monkeypatch.setattr(jax, "device_put", recorded)
    with device.assuming(device.ACCELERATOR):
        yield shapes


def test_a_path_sends_its_matrix_to_an_accelerator_only_when_it_has_changed(uploads):
    F = np.random.default_rng(0).normal(size=(500, 10))
    b = F @ np.arange(10)

    def build(swaps):
        if swaps:
            F[:, [0, 9]] = F[:, [9, 0]]
        return mg.Problem(f=mg.smooth.LeastSquares(F, b))

    path = mg.solve_path(build, [0, 0, 1, 0], method=mg.MGADMM.plain(), tol=1e-9)
    assert uploads == [F.shape] * 2
    close(path.solution.x[:, 0], [0, 0, 9, 9])
    assert path.solution.x.dtype == np.float64


@pytest.mark.long
def test_cross_validation_sends_each_fold_once(uploads):
    X = np.random.default_rng(0).normal(size=(1000, 10))
    GLMRegressorCV(alphas=4, cv=2).fit(X, X[:, 0])
    assert [shape for shape in uploads if shape[1] > 1] == [(500, 10), (500, 10), (1000, 10)]


def test_a_change_in_any_piece_of_a_large_array_is_seen(monkeypatch):
    monkeypatch.setattr(remembered, "PIECE_BYTES", 64)
    array = np.zeros((5, 9), order="F")
    with remembered.remembering():
        for place in np.ndindex(array.shape):
            first = remembered.remembered("role", None, list, [array])
            assert remembered.remembered("role", None, list, [array.copy("F")]) is first
            array[place] = 1e-300
            assert remembered.remembered("role", None, list, [array]) is not first


@pytest.mark.parametrize(
    ("profile", "least", "most"), [(device.CPU, 100, 500), (device.ACCELERATOR, 5000, 20_000)]
)
def test_a_chunk_follows_the_memory_of_the_device(profile, least, most):
    def request(P):
        return read_request(mg.models.QP(P, np.ones(100, np.float32)), None, None, None, None)

    with device.assuming(profile):
        assert least < _affordable_chunk(request, np.zeros((1, 100, 100), np.float32)) < most
