"""The check of a device: how it runs jobs, and that its judges can fail."""

import dataclasses
import functools
import json
import os
import subprocess
import sys

import daqp
import jax
import numpy as np
import pytest

from benchmarks import checker, datasets, generators
from benchmarks.device_check import __main__ as command
from benchmarks.device_check import cases, jobs, runner
from benchmarks.device_check.runner import Job, Settings, rows_of
from benchmarks.peers.batched import Batch

from . import toy_jobs
from .support import close, solved

# What a machine may lack that has only JAX, optax, chex, pytest, scikit-learn and qdldl.
ABSENT = "tqdm matplotlib cloudpickle cvxpy daqp highspy qpax mpax pandas"


def test_a_job_that_fails_in_any_way_costs_no_other():
    works = {
        "raises": toy_jobs.raises,
        "aborts": toy_jobs.dies,
        "hangs": toy_jobs.hangs,
        "lacks a package": toy_jobs.lacks_a_package,
        "lacks data": toy_jobs.lacks_data,
        "works": toy_jobs.sleeps,
    }
    rows = rows_of({name: Job(work) for name, work in works.items()}, Settings(workers=3))
    assert {row["job"]: (row["outcome"], row.get("reason")) for row in rows} == {
        "raises": ("CRASHED", "ValueError: on purpose"),
        "aborts": ("CRASHED", "exit code 7"),
        "hangs": ("TIMED OUT", None),
        "lacks a package": ("skipped", "no_such_solver is not installed"),
        "lacks data": ("skipped", "set MGADMM_DATA to a folder that holds no_such_set/"),
        "works": ("verified", None),
    }


def test_jobs_prepare_side_by_side_and_are_timed_alone_in_their_order():
    rows = list(rows_of({name: Job(toy_jobs.sleeps) for name in "abcde"}, Settings(workers=3)))
    assert [row["job"] for row in rows] == list("abcde")
    for row in rows:
        spans = [own[part] for own in rows if own is not row for part in ("preparing", "alone")]
        assert all(end <= row["alone"][0] or row["alone"][1] <= start for start, end in spans)
    assert rows[2]["preparing"][0] < rows[0]["alone"][0]


def test_the_whole_check_ends_in_time_and_names_what_it_has_left(monkeypatch):
    monkeypatch.setattr(runner, "ALL_SECONDS", 1)
    rows = rows_of({name: Job(toy_jobs.never_ready) for name in "ab"}, Settings())
    assert [row["outcome"] for row in rows] == ["TIMED OUT", "NOT RUN"]


def test_names_select_jobs_and_only_our_own_failures_fail_the_check(tmp_path, monkeypatch, capsys):
    toys = {
        "race/ours": Job(functools.partial(toy_jobs.takes, 2.0)),
        "race/rival": Job(functools.partial(toy_jobs.takes, 5.0), jobs.OF_A_PEER),
        "race/broken": Job(toy_jobs.raises, jobs.OF_A_PEER),
        "racecourse": Job(toy_jobs.raises),
    }
    monkeypatch.setattr(command, "all_jobs", lambda: toys)
    monkeypatch.setattr(os, "environ", os.environ.copy())
    options = ["--quick", "--output", str(path := tmp_path / "new" / "rows.json")]
    assert command.main(["race", *options]) == 0
    record = json.loads(path.read_text())
    assert len(record["rows"]) == 3 and record["summary"] == {"race/rival": 2.5}
    assert record["versions"]["jax"] == jax.__version__
    assert command.main(["racecourse", *options]) == 1
    assert capsys.readouterr().out.endswith("FAILED: racecourse\n")
    with pytest.raises(SystemExit):
        command.main(["rac"])
    assert "no job is called rac" in capsys.readouterr().err


def checked_without_extras(tmp_path, *names):
    """The rows of the command itself, where each of those packages is missing."""
    for name in ABSENT.split():
        (tmp_path / f"{name}.py").write_text(f"raise ModuleNotFoundError(name={name!r})")
    folders = os.pathsep.join([str(tmp_path), os.environ.get("PYTHONPATH", "")])
    path, environment = tmp_path / "rows.json", os.environ | {"PYTHONPATH": folders}
    arguments = ["-m", "benchmarks.device_check", "--quick", "--output", path, *names]
    subprocess.run([sys.executable, *arguments], env=environment, check=True)
    return {row["job"]: row for row in json.loads(path.read_text())["rows"]}


def test_it_needs_no_optional_package(tmp_path):
    rows = checked_without_extras(tmp_path, "NearestCorrelation/float32", "forward/qpax")
    assert rows["models/NearestCorrelation/float32"]["outcome"] == "verified"
    assert rows["batch/forward/qpax"]["reason"] == "qpax is not installed"


@pytest.mark.long
@pytest.mark.timeout(1800)
@pytest.mark.parametrize("group", sorted({name.split("/")[0] for name in jobs.all_jobs()}))
def test_every_job_is_verified_at_its_quick_size(group, tmp_path):
    for name, row in checked_without_extras(tmp_path, "--workers=1", group).items():
        lacks = name.endswith(("qpax", "mpax")) or "MGADMM_DATA" in row.get("reason", "")
        assert row["outcome"] == ("skipped" if lacks else "verified"), row


@pytest.mark.parametrize(
    "case",
    [
        cases.penalized_qp(10, 20),
        cases.graphical_lasso(8),
        cases.robust_pca(generators.corrupted_low_rank(20, 1)[0]),
        cases.nearest_correlation(3),
        cases.logistic_lasso(20, 12),
    ],
    ids=lambda case: type(case.model).__name__,
)
def test_a_judge_takes_a_solution_and_refuses_a_nearby_point(case):
    solution = solved(case.model, tol=case.tol).solution
    name, part = next(iter(vars(solution).items()))
    nearby = dataclasses.replace(solution, **{name: 1.03 * part})
    assert case.error(solution) <= case.allowance * case.tol < case.error(nearby)


def test_the_exact_solutions_of_a_batch_are_daqps():
    qp = generators.control_batch(5)
    batch = Batch(qp.P, qp.q, qp.A, qp.u)
    expected = [daqp.solve(*member, primal_tol=1e-10)[0] for member in batch.members()]
    close(checker.batch_solutions(batch), expected, 1e-9)


def test_a_large_program_has_its_published_size_and_its_bounds_as_rows():
    qp, optimum = datasets.large_program("qap15")
    assert (qp.A.shape, qp.A.nnz, int(optimum)) == ((6330 + 22275, 22275), 94950 + 22275, 1040)
    assert not qp.l[6330:].any() and np.array_equal(qp.l[:6330], qp.u[:6330])
