"""Model predictive controllers with 40 variables, for masses on springs that noise keeps moving."""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from .generators import condensed, masses_on_springs


class Controller(NamedTuple):
    """In the state s it solves a QP with q = `cost` s, and with both bounds moved by `shift` s."""

    P: np.ndarray
    cost: np.ndarray
    A: np.ndarray
    l: np.ndarray
    u: np.ndarray
    shift: np.ndarray | None
    plant: np.ndarray  # the next state, from this one and the solution
    noise: np.ndarray  # one row for each step

    def vectors(self, state: Any) -> tuple[Any, Any, Any]:
        moved = 0 if self.shift is None else self.shift @ state
        return self.cost @ state, self.l + moved, self.u + moved

    def following(self, state: Any, x: Any, noise: Any) -> Any:
        return self.plant[:, : len(state)] @ state + self.plant[:, len(state) :] @ x + noise


def _plant(step: np.ndarray, steps: int, spread: float) -> tuple[np.ndarray, np.ndarray]:
    """The first variables are the inputs of the first step. The noise pushes the masses."""
    size = len(step)
    noise = spread * np.random.default_rng(0).uniform(-1, 1, (steps, size))
    plant = np.pad(step, ((0, 0), (0, size + 40 - step.shape[1])))
    return plant, noise * (np.arange(size) >= size // 2)


def on_inputs(steps: int, spread: float = 0.5, room: float | None = None) -> Controller:
    """The variables are ten steps of four inputs. `room` limits the positions too."""
    step = masses_on_springs(8, 4)
    free, forced = condensed(step, 10)
    rows = (np.arange(len(forced)) // 8 % 2 == 0) & (room is not None)
    A, u = np.vstack([np.eye(40), forced[rows]]), np.r_[np.full(40, 0.5), [room] * rows.sum()]
    shift = None if room is None else np.vstack([np.zeros((40, 16)), -free[rows]])
    P = forced.T @ forced + np.eye(40) / 10
    return Controller(P, forced.T @ free, A, -u, u, shift, *_plant(step, steps, spread))


def with_states(steps: int, spread: float = 0.5) -> Controller:
    """The variables are eight steps of one input and four states. The dynamics are equations."""
    step = masses_on_springs(2, 1)
    each = np.c_[step[:, 4:], -np.eye(4)]
    dynamics = np.kron(np.eye(8), each) + np.kron(np.eye(8, k=-1), np.c_[np.zeros(4), step[:, :4]])
    A, u = np.vstack([dynamics, np.eye(40)]), np.r_[np.zeros(32), np.tile([0.2, *[20.0] * 4], 8)]
    shift = scipy.linalg.block_diag(-step[:, :4], np.zeros((68, 0)))
    P = np.diag(np.tile([0.1, 1, 1, 1, 1], 8))
    return Controller(P, np.zeros((40, 4)), A, -u, u, shift, *_plant(step, steps, spread))


CONTROLLERS = {
    "bounds on inputs": on_inputs,
    "and on positions": lambda steps: on_inputs(steps, room=6.0),
    "states as variables": with_states,
}
