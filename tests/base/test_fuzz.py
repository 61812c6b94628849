"""Any way to hold the data gives the clean answer, or an error that names the argument."""

import copy
import dataclasses

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from hypothesis import given, settings, strategies

import mgadmm_jax as mg

from ..support import close, solved

CONES = {"z": 1, "l": 2, "q": [3]}
CLEAN = {
    "QP": mg.models.QP(
        np.array([[2.0, 1], [1, 3]]),
        np.array([1.0, -9]),
        np.array([[1.0, 0], [2, 1]]),
        np.zeros(2),
        np.array([3.0, 2]),
    ),
    "Conic": mg.models.Conic(
        None,
        np.array([1.0, 2]),
        np.array([[1.0, -1], [1, 0], [0, 1], [0, 0], [1, 0], [0, 1]]),
        np.array([0.0, 4, 4, 2, 0, 0]),
        CONES,
    ),
    "InverseCovariance": mg.models.InverseCovariance(np.array([[4.0, 2], [2, 3]]), 0.5),
    "NearestCorrelation": mg.models.NearestCorrelation(
        np.array([[1.0, 2], [2, 1]]), np.ones((2, 2))
    ),
    "RobustPCA": mg.models.RobustPCA(np.array([[1.0, 2, 1], [2, 4, 9]])),
}
FIELDS = [
    (name, field)
    for name, model in CLEAN.items()
    for field, value in vars(model).items()
    if isinstance(value, np.ndarray)
]
many = settings(max_examples=150)


def with_repeats(array):
    listed = scipy.sparse.coo_array(np.atleast_2d(array))
    rows, columns = (np.tile(index[::-1], 2) for index in listed.coords)
    return scipy.sparse.coo_array(
        (np.tile(listed.data[::-1] / 2, 2), (rows, columns)), listed.shape
    )


def with_entry(array, entry):
    changed = array.astype(object if entry is None or entry is pd.NA else type(entry))
    changed.flat[-1] = entry
    return changed


HARMLESS = [
    np.ndarray.tolist,
    np.asfortranarray,
    np.ma.array,
    pd.DataFrame,
    with_repeats,
    lambda a: a.astype(np.int8),
    lambda a: a.astype(object),
    lambda a: a.astype(">f8"),
    lambda a: a.astype(np.longdouble),
    lambda a: np.broadcast_to(a, a.shape),
    lambda a: np.repeat(a, 2, axis=0)[::2],
    lambda a: pd.DataFrame(a).astype("Int64"),
    lambda a: pd.DataFrame(a).astype("Float64"),
    *(
        lambda a, form=form: scipy.sparse.coo_matrix(np.atleast_2d(a)).asformat(form)
        for form in ("csr", "csc", "lil", "dok", "dia", "bsr")
    ),
]
HARMFUL = [
    lambda a: with_entry(a, np.nan),
    lambda a: with_entry(a, 1j),
    lambda a: a.astype(str),
    lambda a: a.astype("datetime64[s]"),
    lambda a: a[None, None],
    lambda a: [*a.tolist(), [1.0, [2.0]]],
    lambda a: dict(enumerate(a)),
    lambda a: set(a.flat),
    lambda a: scipy.sparse.csr_array(np.atleast_2d(with_entry(a, np.nan))),
]
GAPS = [
    lambda a: with_entry(a, None),
    lambda a: with_entry(a, None).tolist(),
    lambda a: pd.DataFrame(with_entry(a, pd.NA)),
    lambda a: pd.DataFrame(with_entry(a, pd.NA)).astype("Float64"),
    lambda a: np.ma.masked_invalid(with_entry(a, np.nan)),
    lambda a: list(np.ma.masked_invalid(with_entry(a, np.nan))),
]


def held(place, holder):
    name, field = place
    return dataclasses.replace(CLEAN[name], **{field: holder(getattr(CLEAN[name], field))})


@many
@given(strategies.sampled_from(FIELDS), strategies.sampled_from(HARMLESS))
def test_a_harmless_holder_gives_the_clean_answer(place, holder):
    before = copy.deepcopy(CLEAN[place[0]])
    close(solved(held(place, holder)).objective, solved(before).objective, 1e-9)
    assert np.array_equal(getattr(before, place[1]), getattr(CLEAN[place[0]], place[1]))


@many
@given(strategies.sampled_from(FIELDS), strategies.sampled_from(HARMFUL))
def test_a_harmful_one_is_refused_by_name(place, holder):
    with pytest.raises((TypeError, ValueError), match=rf"\b{place[1]}\b"):
        mg.solve(held(place, holder))


@many
@given(strategies.sampled_from(FIELDS), strategies.sampled_from(GAPS))
def test_a_gap_is_read_as_one_or_refused_by_name(place, holder):
    if place[1] == "M":
        expected = dataclasses.replace(CLEAN["RobustPCA"], observed=np.arange(6).reshape(2, 3) < 5)
    elif place[1] == "G":  # The gap is on the diagonal, which has no say.
        expected = CLEAN["NearestCorrelation"]
    else:
        with pytest.raises((TypeError, ValueError), match=rf"\b{place[1]}\b"):
            mg.solve(held(place, holder))
        return
    close(solved(held(place, holder)).objective, solved(expected).objective)


sizes = strategies.one_of(
    strategies.integers(-1, 4),
    strategies.sampled_from([None, 2.0, 1.5, np.nan, np.inf, "2", np.int8(1)]),
)
entries = strategies.one_of(
    sizes, strategies.lists(sizes, max_size=2), strategies.just([[1], [1, 2]])
)


@many
@given(strategies.sampled_from(["z", "l", "q", "s", "ep", "ed", "f", 0]), entries)
def test_a_changed_cone_dict_is_the_same_or_is_refused(key, entry):
    try:
        result = solved(dataclasses.replace(CLEAN["Conic"], cones=CONES | {key: entry}))
    except (TypeError, ValueError) as error:
        assert "cones" in str(error)
    else:
        close(result.objective, -3 * 2**0.5)
