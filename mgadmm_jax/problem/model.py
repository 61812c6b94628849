"""What a model must provide: a map onto (1), and a map of the answer back."""

import abc
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp

from ..base.pytrees import Array, Blocks, Data, Tree, largest, pytree, total
from ..base.reader import Reader
from .form import Form
from .state import State

Coordinates = tuple[Blocks, Blocks, Array]
# The objective that a residual could buy may be this many tolerances.
OBJECTIVE_SLACK = 10


@pytree
class Quality:
    """How far a point is from optimal. SOLVED needs every field within its bound."""

    primal: Array
    dual: Array
    gap: Data = 0.0
    unreported: Data = 0.0  # further conditions of the model
    # The largest violation of a row or a cone over its own size, which has a looser bound.
    own_scale: Data = 0.0
    rounding: Blocks | None = None  # what does not count of the dual residual, by the blocks of x
    at_stake: Data = 0.0  # |<point, dual residual>|: the objective that the residual is worth


@pytree
class Certificate:
    """Proof that a problem has no solution. Each model says what the fields mean for it.

    `multiplier` weighs the constraints into a contradiction, if the status is PRIMAL_INFEASIBLE.
    `direction` lowers the objective without end, if it is DUAL_INFEASIBLE. Otherwise they are zero.
    """

    multiplier: Tree
    direction: Tree


class Model:
    """A problem in its user's words. Every method but `checked` sees data that is already read."""

    def checked(self, reader: Reader) -> "Model":
        """The model with its data read and validated. Reading it again changes nothing."""
        return self

    def form(self) -> Form:
        """The instance of (1) to iterate on."""
        raise NotImplementedError

    def start(self, form: Form, solution: Any) -> Coordinates:
        """The point of (1) that stands for a solution of the model."""
        raise NotImplementedError

    def solution(self, form: Form, state: State) -> Any:
        """The answer in the user's terms."""
        raise NotImplementedError

    def cold_start(self, form: Form) -> Coordinates:
        """Where to begin without a warm start."""
        return form.zeros(form.x), form.zeros(form.y), jnp.zeros_like(form.c)

    def objective(self, form: Form, state: State) -> Array:
        """The user's objective. By default, that of (1)."""
        return total(
            side.prox.cost(at.blocks[0], at.subgradient) + side.smooth_value(at.blocks, at.image)
            for side, at in zip(form.sides, state.variables, strict=True)
            if at.blocks
        )

    @property
    def objective_sign(self) -> int | None:
        """1 if the optimum is that of (1), -1 if it is its negative, and None if unknown."""
        return 1 if type(self).objective is Model.objective else None

    def reported(self, form: Form, state: State) -> State:
        """The point that `solution` gives, at which the residuals are taken."""
        return state

    def assess(self, form: Form, state: State, of_form: Quality) -> Quality:
        """The residuals of the user's problem. By default, those of (1)."""
        return of_form

    def certificate(self, form: Form, ray: Coordinates) -> Certificate:
        """A ray of (1) in the user's terms. By default, that of z and that of the first block."""
        return Certificate(ray[2], ray[0][0])

    def ray(self, form: Form, certificate: Certificate) -> Coordinates:
        """The ray of (1) that a certificate stands for. A slack's part may be left zero."""
        return (certificate.direction,), form.zeros(form.y), certificate.multiplier

    @property
    def solved_through_dual(self) -> bool:
        """Whether (1) is the dual problem, so that infeasible and unbounded trade places."""
        return False

    def unscaled(self) -> "Model":
        """The model without any scaling of its own, for a method that has scaling off."""
        return self

    def misfit(self, form: Form, start: Coordinates) -> Data:
        """By what factor a warm start seems to be in other units, where no residual shows it."""
        return 0.0

    def advice(self) -> str:
        """A likely cause for a run that has met its limit, from concrete data."""
        return ""

    def start_on_working_sets(self, given: Any, tol: float, in_time: Callable[[], bool]) -> Any:
        """A near solution, or None. Asked in plain calls on NumPy's data, with any warm start."""
        return None

    def fixed_and_vectors(self) -> tuple[Tree, Tree] | None:
        """The unread data in two parts: all that scaling and factors depend on, and the rest.

        That changes from one step of a controller to the next. None if the model cannot say.
        """
        return None

    def without_vectors(self) -> "Model | None":
        """A model with the same scaling and factors, which does not depend on that rest."""
        return None

    def with_vectors(self, reader: Reader, vectors: Tree) -> "Model":
        """The read model with other vectors, as `fixed_and_vectors` gives them."""
        raise NotImplementedError

    def independent_parts(self) -> "Parts | None":
        """Smaller problems that make up this one. Asked in plain calls only, on concrete data."""
        return None


class Parts(abc.ABC):
    """Independent problems, whose objectives and `offset` add up to that of the whole."""

    count: int
    offset: Data

    @abc.abstractmethod
    def model(self, index: int) -> Model:
        """One part, already read."""

    @abc.abstractmethod
    def restrict(self, index: int, solution: Any) -> Any:
        """One part's share of a solution of the whole."""

    @abc.abstractmethod
    def join(self, solutions: Sequence[Any]) -> Any:
        """The solution of the whole."""

    @abc.abstractmethod
    def join_certificates(self, certificates: Sequence[Any]) -> Certificate:
        """The certificate of the whole."""


def relative_gap(primal: Array, dual: Array, *errors: Array) -> tuple[Array, Array]:
    """The relative duality gap, and the largest of the `errors` that may cancel within it."""
    size = 1 + abs(primal) + abs(dual)
    return abs(primal - dual) / size, largest(0.0, *map(abs, errors)) / size
