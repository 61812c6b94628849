"""Halpern's iteration with reflection and restarts, which needs no sum between two checks.

With every block linearised, (17) under it needs products alone. The rules for restarts and for
sigma are those of HPR-QP (Chen, Sun, Yuan, Zhang and Zhao, 2025).
"""

import dataclasses

import jax
import jax.numpy as jnp
import optax

from ...base.loops import Count, Real, Scalars
from ...base.pytrees import Array, Tree, pytree, select, static
from ...base.reductions import squares, sums
from ...problem.form import Form
from ...problem.state import State
from ..updates import Midpoint
from .fixed_point import argument_of, metric_of, with_argument
from .sigma import in_range, movement_ratio, position
from .stage import Adjustment, Check, Stage, Step


@dataclasses.dataclass(frozen=True)
class HalpernSettings:
    """The constants of Halpern's iteration."""

    # It restarts when the residual has fallen to the first share, or to the second and is rising,
    # or when the epoch has the third share of all iterations.
    sufficient_decay: float = 0.2
    necessary_decay: float = 0.8
    longest_epoch: float = 0.3
    largest_factor: float = 100.0  # on sigma
    distrust: float = 0.05  # of a new sigma, for each multiple of the least residual so far
    # With a majorized term the map is only 2/3-averaged, so a full reflection may expand.
    partial_reflection: float = 1.5
    # A residual that grows so much shows a bound that is too small. The reflection then retreats.
    expansion: float = 5.0
    retreat: float = 0.1


SETTINGS = HalpernSettings()


@pytree
class _Epoch(Scalars):
    """The steps since the last restart. A residual is that of the map, in its own norm."""

    began: Count
    sigma: Real
    reflection: Real
    first: Real  # the residual at the restart
    last: Real  # at the check before
    of_multiplier: Real  # the two parts of its square, at this check
    of_blocks: Real
    least: Real  # of all epochs
    best_sigma: Real  # when that was met


@pytree
class _Memory:
    epoch: _Epoch
    anchor: Tree
    argument: Tree  # of the map
    position: Tree  # of the anchor, for the rule for sigma


@pytree
class Halpern(Stage):
    """w+ = (anchor + (k + 1) R(w)) / (k + 2), where R is (17) at rho = 2 in all it remembers."""

    reflection: float = static()
    first_sigma: Array | None  # that of a cold start; None if sigma is not this stage's to move

    @classmethod
    def of(cls, form: Form, first_sigma: Array | None) -> "Halpern":
        quadratic = form.x.traits.quadratic and form.y.traits.quadratic
        return cls(2.0 if quadratic else SETTINGS.partial_reflection, first_sigma)

    def init(self, step: Step, state: State) -> _Memory:
        epoch = _Epoch.zeros(step.sigma.dtype).replace(
            reflection=self.reflection, first=jnp.inf, least=jnp.inf, best_sigma=step.sigma
        )
        return self._restarted(step, state, epoch.replace(began=step.count, sigma=step.sigma))

    def wrap(self, step: Step, memory: _Memory) -> Step:
        sigma = step.sigma if self.first_sigma is None else memory.epoch.sigma
        return dataclasses.replace(
            step, sigma=sigma, scheme=dataclasses.replace(step.scheme, rho=1)
        )

    def extrapolate(
        self, step: Step, midpoint: Midpoint, memory: _Memory
    ) -> tuple[Midpoint, _Memory]:
        output, epoch = argument_of(step, midpoint), memory.epoch
        residual = optax.tree.sub(output, memory.argument)
        if step.is_checked:
            parts = squares(residual, metric_of(step, midpoint))
            of_multiplier, of_blocks = sums(parts[0], [0.0, parts[1]])
            epoch = epoch.replace(of_multiplier=of_multiplier, of_blocks=jnp.maximum(of_blocks, 0))
            return midpoint, dataclasses.replace(memory, epoch=epoch, argument=output)
        share = 1 / (step.count - epoch.began + 2).astype(step.sigma.dtype)
        reflected = optax.tree.add_scale(output, epoch.reflection - 1, residual)
        averaged = jax.tree.map(lambda a, w: w + share * (a - w), memory.anchor, reflected)
        return with_argument(step, midpoint, averaged), dataclasses.replace(
            memory, argument=averaged
        )

    def update(
        self, check: Check, going_on: Adjustment, memory: _Memory
    ) -> tuple[Adjustment, _Memory]:
        epoch, old = memory.epoch, check.step.sigma
        size = jnp.sqrt(epoch.of_multiplier + epoch.of_blocks)
        age, count = (n.astype(size.dtype) for n in (check.count - epoch.began, check.count))
        rising = size > epoch.last
        expands = rising & (size > SETTINGS.expansion * epoch.first)
        restart = size <= SETTINGS.sufficient_decay * epoch.first
        restart |= rising & (size <= SETTINGS.necessary_decay * epoch.first)
        restart |= (age >= SETTINGS.longest_epoch * count) | expands | going_on.restart
        reflection = jnp.maximum(epoch.reflection - SETTINGS.retreat * expands, 1)
        telling = ~going_on.restart  # A single step says little about sigma.
        least, best = select(
            telling & (size < epoch.least), (size, old), (epoch.least, epoch.best_sigma)
        )
        epoch = epoch.replace(
            reflection=jnp.where(check.met_nan, 1, reflection),
            last=size,
            least=least,
            best_sigma=best,
        )

        sigma = going_on.sigma
        if self.first_sigma is not None:
            wanted = movement_ratio(check.step, going_on.state, memory.position)[0]
            sigma = jnp.where(
                restart & telling, in_range(_next_sigma(wanted, epoch), self.first_sigma), old
            )
        # The residuals of (15) stay as they are, and weigh otherwise under another sigma.
        first = jnp.sqrt(epoch.of_multiplier * sigma / old + epoch.of_blocks * old / sigma)
        fresh = epoch.replace(began=check.count, sigma=sigma, first=jnp.fmin(first, jnp.inf))
        step = dataclasses.replace(check.step, sigma=sigma)
        memory = select(
            restart,
            self._restarted(step, going_on.state, fresh),
            dataclasses.replace(memory, epoch=epoch),
        )
        return Adjustment(going_on.state, sigma, restart), memory

    def _restarted(self, step: Step, state: State, epoch: _Epoch) -> _Memory:
        t = state.z - step.sigma * step.scheme.weights * state.y.image
        anchor = argument_of(step, Midpoint(state.x, state.y, t))
        at = None if self.first_sigma is None else position(step, state)
        return _Memory(epoch.replace(last=jnp.inf), anchor, anchor, at)


def _next_sigma(wanted: Array, epoch: _Epoch) -> Array:
    """The sigma that balances the epoch's two movements, leaning on the best one so far."""
    factor = SETTINGS.largest_factor
    wanted = jnp.clip(wanted, epoch.sigma / factor, epoch.sigma * factor)
    trust = jnp.exp(-SETTINGS.distrust * epoch.last / epoch.least)
    sigma = wanted**trust * epoch.best_sigma ** (1 - trust)
    return jnp.where(jnp.isnan(sigma), epoch.sigma, sigma)
