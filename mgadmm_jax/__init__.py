"""Convex optimisation in JAX by the majorized generalized ADMM of Qin, Xiao and Li."""

from . import _exported, _moved, extend, models, operators, prox, smooth  # noqa: F401
from .driver.methods import MGADMM, SPADMM
from .driver.solve import solve
from .many.batch import solve_batch
from .many.path import solve_path
from .problem.general import Problem
from .problem.model import Certificate
from .problem.point import Point
from .results.history import History
from .results.result import Result
from .results.status import ConvergenceWarning, Status
from .verification.results import verify
from .verification.terms import check_problem
from .verification.verdict import Verdict

__version__ = "0.1.0"

__all__ = [
    "MGADMM",
    "SPADMM",
    "Certificate",
    "ConvergenceWarning",
    "History",
    "Point",
    "Problem",
    "Result",
    "Status",
    "Verdict",
    "check_problem",
    "extend",
    "models",
    "operators",
    "prox",
    "smooth",
    "solve",
    "solve_batch",
    "solve_path",
    "verify",
]
