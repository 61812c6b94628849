"""Closed loops in Python. The answer is the states that were met, and the solution in each."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..control_cases import Controller
from . import Timed


def closed_loop(controller: Controller, solve: Callable[..., np.ndarray]) -> list[np.ndarray]:
    state, steps = np.zeros(len(controller.plant)), []
    for noise in controller.noise:
        steps.append((state, x := solve(*controller.vectors(state))))
        state = controller.following(state, x, noise)
    return list(map(np.array, zip(*steps, strict=True)))


def osqp(controller: Controller, tol: float, polishing: bool) -> Timed:
    """One set-up, and then `update` and `solve`, which starts warm."""
    from osqp import OSQP

    P, A = sp.csc_matrix(np.triu(controller.P)), sp.csc_matrix(controller.A)
    settings = {"eps_abs": tol, "eps_rel": tol, "polishing": polishing, "verbose": False}

    def run() -> tuple[Any, bool]:
        solver = OSQP()
        solver.setup(P, np.zeros(P.shape[0]), A, controller.l, controller.u, **settings)

        def solve(q: np.ndarray, l: np.ndarray, u: np.ndarray) -> np.ndarray:
            solver.update(q=q, **({} if controller.shift is None else {"l": l, "u": u}))
            return solver.solve(raise_error=False).x

        return closed_loop(controller, solve), True

    return run
