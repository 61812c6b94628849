import jax
import numpy as np
import pytest
import scipy.sparse

from mgadmm_jax.base import recent
from mgadmm_jax.base.batching import is_staged


def found(cache, data):
    return cache(data, (), object)


@pytest.mark.parametrize("make", [np.array, scipy.sparse.csc_array, scipy.sparse.coo_array])
def test_a_result_is_found_by_content(make):
    cache, matrix = recent.Recent(), make(np.eye(2))
    first = found(cache, matrix)
    assert found(cache, make(np.eye(2))) is first
    assert cache(matrix, ("another kind",), object) is not first
    matrix *= 3
    assert found(cache, matrix) is not first


def test_an_array_out_of_the_hosts_reach_is_found_by_its_identity(monkeypatch):
    monkeypatch.setattr(recent, "on_host", lambda _: False)
    cache, matrix = recent.Recent(), jax.numpy.eye(2)
    assert found(cache, matrix) is found(cache, matrix) is not found(cache, 2 * matrix)


def test_the_same_bytes_in_another_form_are_other_data():
    cache, square = recent.Recent(), np.array([[0.0, 1], [0, 0]])
    by_rows = scipy.sparse.csr_array(square)
    for one, other in (square, square.ravel()), (by_rows, by_rows.T), (1.0, np.float64(1)):
        assert found(cache, one) is not found(cache, other)


def test_it_is_bounded_and_leaves_other_data_alone(monkeypatch):
    monkeypatch.setattr(recent, "MOST_BYTES", 100)
    cache = recent.Recent()
    first = found(cache, np.zeros(8))
    found(cache, np.ones(8))
    assert found(cache, np.zeros(8)) is not first
    for unsuited in (np.zeros(13), np.ma.masked_array([1.0]), len):
        assert found(cache, unsuited) is None


def test_the_last_answer_to_is_staged_does_not_outlive_its_trace():
    seen = [is_staged()]
    jax.make_jaxpr(lambda: seen.append(is_staged()))()
    jax.vmap(lambda _: seen.append(is_staged()))(np.zeros(1))
    assert [*seen, is_staged()] == [False, True, False, False]
