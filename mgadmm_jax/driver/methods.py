"""The methods that a user chooses from, and the options that they stand for."""

import dataclasses
from typing import Any

import jax

from ..admm.setup import Options
from ..admm.subproblems import STEP_NAMES
from ..base.pytrees import Data, pytree, static
from ..base.reader import Reader
from ..operators.semidefinite import read_self_adjoint
from ..operators.structured import as_operator

GOLDEN_RATIO = (1 + 5**0.5) / 2
ACCELERATORS = ("anderson", "halpern")


@jax.tree_util.register_static
class StepName(str):
    """A name in a field that may also hold an operator: structure, where the other is data."""

    __slots__ = ()


class Method:
    """What `MGADMM` and `SPADMM` have in common."""

    sigma: Data
    x_step: Any
    y_step: Any
    scale: bool
    adapt: bool
    polish: bool
    detect: bool
    factorise: bool | None = None

    def __post_init__(self) -> None:
        for name in ("x_step", "y_step"):
            if isinstance(getattr(self, name), str):
                object.__setattr__(self, name, StepName(getattr(self, name)))

    def options(self, reader: Reader) -> Options:
        """The options that both methods share."""
        sigma = None if self.sigma is None else reader.setting("sigma", self.sigma)
        if sigma is not None:
            reader.require(sigma > 0, "sigma must be positive")
        steps = [_read_step(reader, name, getattr(self, name)) for name in ("x_step", "y_step")]
        # The user's own S or T is admissible for one sigma and one scaling only.
        free = all(isinstance(step, str) for step in steps)
        if not free and sigma is None:
            raise ValueError("sigma is required with an operator for x_step or y_step")
        scale, adapt, polish = (bool(on) and free for on in (self.scale, self.adapt, self.polish))
        x_step, y_step = steps
        rho = reader.setting("rho", 1.0)
        return Options(
            rho=rho,
            tau=None,
            sigma=sigma,
            x_step=x_step,
            y_step=y_step,
            scale=scale,
            adapt=adapt,
            accelerator=None,
            polish=polish,
            detect=bool(self.detect),
        )


@pytree
class MGADMM(Method):
    """The majorized generalized ADMM, (17) of the paper.

    Args:
        rho: the relaxation, in (0, 2). The default is 1.1 with Anderson's acceleration and 1.6
            without. Halpern's iteration brings its own.
        sigma: the first penalty. By default it follows from the sizes of the data.
        x_step, y_step: how a subproblem is solved: "auto", "exact", "linearized" or "cg". Or the
            operator S or T of (17), for a side of one block. It may be indefinite within (63), (65)
            and (66). An operator needs `sigma`, and turns the next four switches off.
        scale: equilibrate rows and columns.
        adapt: update sigma as the iteration goes.
        accelerate: "anderson", "halpern" or False. True is Halpern's for a large problem that goes
            by products, and else Anderson's where that saves time.
        polish: finish a slow run by Newton's method.
        detect: look for certificates of infeasibility and unboundedness.
        factorise: False goes by products alone. True insists on a factorisation, whatever it
            costs. None chooses from that cost.

    >>> MGADMM(accelerate="halpern", polish=False).scale
    True
    """

    rho: Data = None
    sigma: Data = None
    x_step: Any = "auto"
    y_step: Any = "auto"
    scale: bool = static(default=True)
    adapt: bool = static(default=True)
    accelerate: bool | str = static(default=True)
    polish: bool = static(default=True)
    detect: bool = static(default=True)
    factorise: bool | None = static(default=None)

    @classmethod
    def plain(cls, rho: Data = 1.9, sigma: Data = 0.8, **steps: Any) -> "MGADMM":
        """(17) and nothing else. `steps` may give `x_step` and `y_step`."""
        return cls(rho, sigma, accelerate=False, **_UNTUNED, **steps)

    def options(self, reader: Reader) -> Options:
        if self.accelerate not in (True, False, *ACCELERATORS):
            raise ValueError(f"accelerate must be True, False or one of {ACCELERATORS}")
        if self.factorise not in (None, True, False):
            raise ValueError(f"factorise must be None, True or False, not {self.factorise!r}")
        options = super().options(reader)
        if self.factorise is False and "exact" in map(str, (self.x_step, self.y_step)):
            raise ValueError('a step that is "exact" needs a factor, which factorise=False forbids')
        accelerator = None
        if self.accelerate and isinstance(options.x_step, str) and isinstance(options.y_step, str):
            accelerator = self.accelerate if isinstance(self.accelerate, str) else "auto"
        rho = None if self.rho is None else reader.setting("rho", self.rho)
        if rho is not None:
            reader.require((rho > 0) & (rho < 2), "rho must lie strictly between 0 and 2")
        return dataclasses.replace(options, rho=rho, accelerator=accelerator)


@pytree
class SPADMM(Method):
    """The paper's baseline: the majorized semi-proximal ADMM (3), with step length `tau`.

    `tau` lies in (0, (1 + sqrt(5)) / 2). The other arguments are those of `MGADMM`.

    >>> SPADMM.plain(tau=1.618, sigma=0.8).adapt
    False
    """

    tau: Data = 1.618
    sigma: Data = None
    x_step: Any = "auto"
    y_step: Any = "auto"
    scale: bool = static(default=True)
    adapt: bool = static(default=True)
    polish: bool = static(default=True)
    detect: bool = static(default=True)

    @classmethod
    def plain(cls, tau: Data = 1.618, sigma: Data = 0.8, **steps: Any) -> "SPADMM":
        """Majorized (3) and nothing else. `steps` may give `x_step` and `y_step`."""
        return cls(tau, sigma, **_UNTUNED, **steps)

    def options(self, reader: Reader) -> Options:
        tau = reader.setting("tau", self.tau)
        reader.require((tau > 0) & (tau < GOLDEN_RATIO), "tau must lie between 0 and 1.6180339")
        return dataclasses.replace(super().options(reader), tau=tau)


_UNTUNED: dict[str, Any] = dict.fromkeys(("scale", "adapt", "polish", "detect"), False)


def _read_step(reader: Reader, name: str, step: Any) -> Any:
    if step is None or isinstance(step, str):
        if step not in (None, *STEP_NAMES):
            raise ValueError(f"{name} must be one of {STEP_NAMES} or an operator, not {step!r}")
        return StepName(step or "auto")
    shape = as_operator(step).checked(Reader(), name).domain(None)
    return read_self_adjoint(reader, name, step, shape or ())
