import functools
import importlib
import json
import time

import numpy as np
import pytest

from benchmarks import checker, datasets, generators, harness, overview
from benchmarks.__main__ import main
from benchmarks.peers import quadratic
from benchmarks.suites import SUITES

from .support import close, solved


@pytest.mark.long
@pytest.mark.parametrize("name", SUITES)
def test_the_quick_size_is_verified(name, tmp_path):
    assert main([name, "--quick", "--output", str(tmp_path)]) == 0
    if not (tmp_path / f"{name}.json").exists():
        pytest.skip("MGADMM_DATA is not set")
    record = json.loads((tmp_path / f"{name}.json").read_text())
    assert record["rows"]
    assert record["versions"]["jax"]
    assert (tmp_path / f"{name}.png").stat().st_size
    raced = name in overview.LABELS and harness.speedups(record["rows"])
    assert (tmp_path / "overview.png").exists() == bool(raced)


@pytest.mark.parametrize("hinge", [False, True])
def test_the_peers_get_the_same_problem(hinge):
    model = generators.penalized_qp(10, 20, hinge)
    data = model.Q.F, model.b, model.H, model.c, model.mu, model.gamma, model.d
    x = quadratic.clarabel(quadratic.penalized_program(*data), 1e-9)()[0][:20]
    close(checker.penalized_qp_objective(model, x), solved(model).objective)


@pytest.mark.parametrize(
    ("peer", "status"),
    [
        ((importlib.import_module, "no_such_solver"), "missing"),
        ((functools.partial, divmod, 1, 0), "failed: ZeroDivisionError"),
        ((functools.partial, time.sleep, 60), "timed out"),
    ],
)
def test_a_peer_without_an_answer_is_reported(peer, status):
    answer, row = harness.time_peer("case", "peer", *peer, limit=0.2)
    assert (answer, row["status"]) == (None, status)


def test_the_sdpa_reader(tmp_path):
    path = tmp_path / "small.dat-s"
    path.write_bytes(
        b'\xef\xbb\xbf"a comment\r\n1 =m\r\n2\r\n{2, -1}\r\n3.5\r\n'
        b"0 1 1 2 4\r\n1 1 2 2 1\r\n1 2 1 1 7\r\n"
    )
    sdp = datasets.read_sdpa(path)
    np.testing.assert_array_equal(sdp.C[0], [[0, -4], [-4, 0]])
    assert [A.toarray().tolist() for A in sdp.A] == [[[0, 0, 0, 1]], [[7]]]
    assert sdp.b.tolist() == [3.5]
