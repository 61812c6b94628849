"""`read_program` and the command line, on files as people save them."""

import bz2
import csv
import gzip
import lzma
import sys

import numpy as np
import pytest

import mgadmm_jax as mg
from benchmarks import datasets
from mgadmm_jax.command_line import solve_file
from mgadmm_jax.models import read_program

from ..support import close, solve_quietly, solved

# maximise 4 a + 3 b - a^2 - a b - b^2 + 10 with a + b <= 2 and b <= 0.25: 14.4375 at (1.75, 0.25).
QPS = """NAME hill
OBJSENSE
    MAX
ROWS
 N gain
 L cap
COLUMNS
    a gain 4 cap 1
    b gain 3 cap 1
RHS
    rhs cap 2 gain -10
BOUNDS
 UP bnd b 0.25
QUADOBJ
    a a -2
    a b -1
    b b -2
ENDATA
"""
BEST = 4 * 1.75 + 3 * 0.25 - 1.75**2 - 1.75 * 0.25 - 0.25**2 + 10
INTEGER = "Minimize\n cost: 2 a + 3 b\nSubject To\n need: a + b >= 1.5\nGeneral\n a\nEnd\n"
INFEASIBLE = "Minimize\n a\nSubject To\n need: a + b <= -1\nEnd\n"
SAVED = {
    "hill.qps": QPS.encode(),
    "HILL.QPS": QPS.replace("\n", "\r\n").encode("utf-8-sig"),
    "old mac.Mps": QPS.replace("\n", "\r").rstrip().encode(),
    "latin.mps": ("* café\n" + QPS.replace("ENDATA", "endata")).encode("latin-1"),
    "hill.v2.mps.GZ": gzip.compress(QPS.encode()),
    "hill.mps.bz2": bz2.compress(QPS.encode()),
    "hill.qps.xz": lzma.compress(QPS.encode()),
}
FAULTY = {
    "empty.mps": (b"", "is empty"),
    "short.mps": (QPS[: QPS.index("BOUNDS")].encode(), "cut short"),
    "short.lp": (b"\\ to this end \n" + INFEASIBLE[:-4].encode(), "cut short"),
    "short.mps.gz": (gzip.compress(QPS.encode())[:-30], "cut short"),
    "plain.mps.gz": (QPS.encode(), "damaged"),
    "plain.mps.bz2": (QPS.encode(), "damaged"),
    "letter.lp": (b"Dear reader, this is the end", "cannot be read|no program"),
    "table.csv": (b"a,b\n1,2\n", "no program"),
    "typo.mps": (QPS.replace("3 cap", "3 cup").encode(), "cup"),
    "comma.mps": (QPS.replace("gain 4", "gain 4,5").encode(), "4,5"),
    "integer.lp": (INTEGER.encode(), "a is an integer.*relax=True"),
}


def saved(folder, name, content):
    (path := folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


@pytest.mark.parametrize("name", SAVED)
def test_a_file_keeps_its_sense_constant_and_names(name, tmp_path):
    model = read_program(saved(tmp_path, name, SAVED[name]))
    result = solved(model)
    assert (model.column_names, model.row_names) == (("a", "b"), ("cap",))
    close(result.objective, BEST)
    close(result.solution.x, [1.75, 0.25])
    assert mg.verify(model, result)


@pytest.mark.parametrize("name", FAULTY)
def test_a_faulty_file_is_named(name, tmp_path):
    content, cause = FAULTY[name]
    with pytest.raises(ValueError, match=f"{name}.*({cause})"):
        read_program(saved(tmp_path, name, content))


def test_integers_may_be_relaxed(tmp_path):
    close(solved(read_program(saved(tmp_path, "a.lp", INTEGER), relax=True)).objective, 3.0)


@pytest.mark.parametrize(
    ("name", "objective"),
    [
        ("afiro.mps.gz", -464.7531429),
        ("e226.mps.gz", -11.63892907),
        ("exmip1.lp", 3.236842105),
        ("good-fixed-mps-2.mps", 0),
        ("good-mps-free-ranges.mps", np.inf),
        ("max_offset.mps", 0),
        ("qjh_qmatrix.mps", -5.25),
        ("qjh_quadobj.mps", -5.25),
        ("HS21.QPS", -99.96),
    ],
)
def test_public_files_have_their_published_optima(name, objective):
    result = solve_quietly(read_program(datasets.folder("formats") / name, relax=True))
    if objective == np.inf:
        assert result.status == mg.Status.PRIMAL_INFEASIBLE
    else:
        close(result.objective, objective)


def test_a_semi_continuous_variable_cannot_be_relaxed(tmp_path):
    path = saved(tmp_path, "a.mps", QPS.replace("UP bnd", "SC bnd"))
    with pytest.raises(ValueError, match="b is semi-continuous"):
        read_program(path, relax=True)


def test_the_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "highspy", None)
    with pytest.raises(ImportError, match=r"\[files\]"):
        read_program("any.mps")


def test_the_command_line_writes_the_named_solution(tmp_path, capsys):
    path, output = saved(tmp_path, "hill.qps", QPS), tmp_path / "x.csv"
    assert solve_file([str(path), "--tol=1e-8", "--time-limit=99", f"--output={output}"]) == 0
    assert f"objective {BEST:.5g}"[:-1] in capsys.readouterr().out
    values = {
        row["name"]: float(row["value"]) for row in csv.DictReader(output.read_text().split())
    }
    assert values == pytest.approx({"a": 1.75, "b": 0.25})


def test_the_exit_status_tells_the_outcomes_apart(tmp_path, capsys):
    assert solve_file([str(saved(tmp_path, "none.lp", INFEASIBLE))]) == 1
    assert "PRIMAL_INFEASIBLE" in capsys.readouterr().out
    integer = str(saved(tmp_path, "integer.lp", INTEGER))
    assert solve_file([integer, "--relax"]) == 0
    for faulty in [integer], [integer, "--relax", "--tol=-1"], [str(tmp_path / "absent.mps")]:
        with pytest.raises(SystemExit, match="2"):
            solve_file(faulty)
