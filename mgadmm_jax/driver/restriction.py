"""Working sets around the general method: a long run goes on with fewer rows and columns.

Its outcome is a warm start, so the whole problem still gets the last word.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..base.pytrees import Array, Data
from ..problem.model import Model
from ..problem.state import state_at
from ..results.result import Result
from .read import Inputs
from .warm_start import WarmStart

# By this iteration the zeros have about settled. As many again must be foreseen.
FIRST_ITERATIONS = 100
# A set has this share of the matrix's shorter side to spare at first, and one of so many sizes.
MARGIN = 0.12
SIZES = 8
LARGEST_SHARE = 0.55  # of the matrix's entries, beyond which a set does not pay
# For each round. The first is rough, since its set may yet lack something.
TOLERANCES = 30, 1, 1


def worth_restricting(inputs: Inputs) -> bool:
    return inputs.model.can_be_restricted and inputs.allow_working_sets


def excesses(inputs: Inputs, solution: Any) -> tuple[Array, Array]:
    model, form = inputs.model, inputs.model.form()
    return model.excesses(form, state_at(form, *model.start(form, solution)))


def on_working_sets(
    inputs: Inputs,
    warm: WarmStart,
    excesses_at: Callable[[Any], tuple[Data, Data]],
    solve: Callable[[Inputs, WarmStart], Result],
) -> tuple[WarmStart, list[Result]]:
    """A better start, and the results that have led to it. They stay within `max_iter`."""
    model: Model = inputs.model
    results: list[Result] = []
    sets: list[np.ndarray] = [np.zeros(0, int)] * 2
    for number, factor in enumerate(TOLERANCES):
        found = list(map(np.asarray, excesses_at(warm.solution)))
        if number > 1 and not any(map(_is_violated_outside, found, sets)):
            break
        spare = MARGIN * min(map(len, found)) / (4 if number else 1)
        sets = [_chosen(excess, spare, len(last)) for excess, last in zip(found, sets, strict=True)]
        left = inputs.max_iter - sum(result.iterations for result in results)
        if len(sets[0]) * len(sets[1]) > LARGEST_SHARE * len(found[0]) * len(found[1]) or left < 1:
            break
        part, start = model.restricted(sets[0], sets[1], warm.solution)
        smaller = dataclasses.replace(inputs, model=part, tol=factor * inputs.tol, max_iter=left)
        results.append(jax.device_get(solve(smaller, dataclasses.replace(warm, solution=start))))
        if not results[-1].converged:  # Without its other rows, it may be unbounded.
            break
        solution = model.extended(sets[0], sets[1], results[-1].solution)
        warm = WarmStart(solution, results[-1].sigma, results[-1].status)
    return warm, results


def _is_violated_outside(excess: np.ndarray, chosen: np.ndarray) -> bool:
    return bool(np.any(np.delete(excess, chosen) > 0))


def _chosen(excess: np.ndarray, spare: float, least: int) -> np.ndarray:
    """Rounded up to a standard size, so that programs are reused."""
    step = -(-len(excess) // SIZES)
    count = max(step * int(np.ceil((np.count_nonzero(excess > 0) + spare) / step)), least)
    return np.sort(np.argsort(-excess, kind="stable")[:count])
