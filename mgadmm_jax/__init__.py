"""Convex optimisation in JAX by the majorized generalized ADMM of Qin, Xiao and Li."""

from . import models, operators, prox, smooth
from .driver.history import History
from .driver.many import solve_batch, solve_path
from .driver.methods import MGADMM, SPADMM
from .driver.result import Result
from .driver.solve import solve
from .driver.status import ConvergenceWarning, Status
from .problem.general import Point, Problem
from .problem.model import Certificate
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
    "models",
    "operators",
    "prox",
    "smooth",
    "solve",
    "solve_batch",
    "solve_path",
    "verify",
]
