"""Linear and quadratic programs from MPS, QPS and LP files, which HiGHS parses."""

import bz2
import dataclasses
import gzip
import lzma
import os
import re
import tempfile
import zlib
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.sparse

from ..base.extras import needs_extra
from ..base.pytrees import Data, Tree, pytree, static
from ..base.reader import Reader
from ..operators.structured import as_operator
from ..problem.model import Model
from .qp import QP

_OPENERS: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
# For each suffix, that of the parser which HiGHS has for it, and the word that ends such a file.
_FORMATS = {".mps": (".mps", "ENDATA"), ".qps": (".mps", "ENDATA"), ".lp": (".lp", "End")}
# HiGHS goes on after such a warning, with another problem than the file's.
_FATAL = re.compile("is not defined|not supported")


@pytree
class Program(QP):
    """A `QP` as a file states it: minimise or maximise x'Px / 2 + q'x + constant.

    `column_names` are those of x, and `row_names` those of A's rows. The multipliers and a
    certificate of a maximisation are those of minimising the negative.

    >>> import mgadmm_jax as mg
    >>> result = mg.solve(Program(None, [2.0], ub=3.0, maximise=True, constant=1.0))
    >>> round(float(result.objective), 4)
    7.0
    """

    maximise: bool = static(default=False)
    constant: float = static(default=0.0)
    row_names: tuple[str, ...] = static(default=(), repr=False)
    column_names: tuple[str, ...] = static(default=(), repr=False)

    def checked(self, reader: Reader) -> Model:
        P, q = self.P, reader.vector("q", self.q)
        if self.maximise:
            P, q = None if P is None else _negated(as_operator(P).checked(reader, "P")), -q
        read: Any = QP.checked(dataclasses.replace(self, P=P, q=q), reader)
        return dataclasses.replace(read, sense=1 - 2 * self.maximise, constant=self.constant)

    def fixed_and_vectors(self) -> tuple[Tree, Tree] | None:
        return None if self.maximise else QP.fixed_and_vectors(self)


def _negated(matrix: Tree) -> Tree:
    return jax.tree.map(lambda a: -a if a.dtype.kind == "f" else a, matrix)


def read_program(path: str | os.PathLike[str], relax: bool = False) -> Program:
    """The linear or quadratic program in an MPS, QPS or LP file. It needs the extra "files".

    The name ends in .mps, .qps or .lp, in any case, and then in .gz, .bz2 or .xz if the file is
    compressed. Integer variables are refused, unless `relax` drops that condition. The objective
    of a result has the file's sense and constant.

    >>> import pathlib, tempfile, mgadmm_jax as mg
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "small.lp")
    ...     _ = path.write_text("Maximize\\n 3 a + b + 1\\nSubject To\\n a + b <= 2\\nEnd")
    ...     model = read_program(path)
    >>> model.column_names, round(float(mg.solve(model).objective), 4)
    (('a', 'b'), 7.0)
    """
    with needs_extra("files", "read_program"):
        import highspy

    model = _parsed(highspy, Path(path))
    lp, hessian, kinds = model.lp_, model.hessian_, highspy.HighsVarType
    size, names, integrality = lp.num_col_, tuple(lp.col_names_), lp.integrality_
    if not size:
        raise ValueError(f"{path} holds no program: it has no variables")
    for name, kind in zip(names, integrality, strict=False):
        if kind in (kinds.kSemiContinuous, kinds.kSemiInteger):
            raise ValueError(f"{path}: {name} is semi-continuous, so the problem is not convex")
        if kind != kinds.kContinuous and not relax:
            raise ValueError(
                f"{path}: {name} is an integer variable, and this solver is for convex problems. "
                "To solve the continuous relaxation, pass relax=True (--relax)"
            )
    P = _matrix(hessian, (size, size)) if hessian.dim_ else None  # its lower triangle
    return Program(
        None if P is None else scipy.sparse.csr_array(P + scipy.sparse.tril(P, -1).T),
        np.array(lp.col_cost_),
        _matrix(lp.a_matrix_, (lp.num_row_, size)),
        l=np.array(lp.row_lower_),
        u=np.array(lp.row_upper_),
        lb=np.array(lp.col_lower_),
        ub=np.array(lp.col_upper_),
        maximise=lp.sense_ == highspy.ObjSense.kMaximize,
        constant=lp.offset_,
        row_names=tuple(lp.row_names_),
        column_names=names,
    )


def _matrix(stored: Any, shape: tuple[int, int]) -> Data:
    entries = np.array(stored.value_, float), np.array(stored.index_, int), stored.start_
    return scipy.sparse.csc_array(entries, shape).tocsr()


def _parsed(highspy: Any, path: Path) -> Any:
    """HiGHS's model. It reads a plain copy, since it knows few suffixes and line ends."""
    name = Path(path.name.lower())
    opener = _OPENERS.get(name.suffix)
    if (kind := (name.with_suffix("") if opener else name).suffix) not in _FORMATS:
        raise ValueError(f"{path} is no program: its name must end in one of {tuple(_FORMATS)}")
    with (opener or open)(path, "rt", encoding="utf-8-sig", errors="surrogateescape") as file:
        try:
            text = file.read()
        except (EOFError, OSError, lzma.LZMAError, zlib.error) as error:
            raise ValueError(f"{path} is cut short or damaged: {error}") from error
    suffix, last_word = _FORMATS[kind]
    # HiGHS takes what it has read so far for the whole.
    if not re.search(rf"(?im)^[ \t]*{last_word}[ \t]*($|\\)", text):
        fault = (
            f"is cut short or is no program: it lacks {last_word}" if text.strip() else "is empty"
        )
        raise ValueError(f"{path} {fault}")

    highs, log = highspy.Highs(), []
    highs.setOptionValue("log_to_console", False)
    highs.setOptionValue("small_matrix_value", 1e-12)  # It drops smaller entries.
    highs.cbLogging.subscribe(lambda event: log.append(" ".join(event.message.split())))
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, f"program{suffix}")
        copy.write_text(text + "\n", "utf-8", "xmlcharrefreplace")
        failed = highs.readModel(str(copy)) == highspy.HighsStatus.kError
    faults = [line for line in log if line.startswith("ERROR") or _FATAL.search(line)]
    if failed or faults:
        raise ValueError(
            f"{path} cannot be read. {' '.join(faults[:2]).replace(str(copy), path.name)}"
        )
    return highs.getModel()
