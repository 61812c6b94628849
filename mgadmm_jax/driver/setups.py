"""The cache of set-ups. One serves every solve that differs only in its vectors."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from ..base.arrays import is_traced, x64_is_on
from ..base.batching import is_staged
from ..base.device import placement_of, profile_of
from ..base.pytrees import Array, Tree, pytree, static
from ..base.reader import Reader
from ..base.recent import Recent, kind_of
from ..interpreter.programs import Runner
from ..problem.model import Model
from .plan import Plan, make_plan
from .read import Inputs, Request, read_request

SETUPS = Recent()


class KnownMatrices:
    """What plain calls with the same matrices and method share. `request` is the first of them."""

    def __init__(self, request: Request) -> None:
        # The caller may go on to change the arrays that were read.
        inputs = jax.tree.map(lambda a: a.copy() if type(a) is np.ndarray else a, request.inputs)
        self.request = dataclasses.replace(request, inputs=inputs, warm=None)
        self.calls = 0
        self.programs: dict[Any, Any] = {}  # for `repeats.py`

    def read(self, vectors: Tree, *options: Any) -> Request:
        """`read_request` for the problem with these vectors, which reads no matrix."""
        problem = _NewVectors(self.request.inputs.model, vectors, self.request.dtype)
        return dataclasses.replace(read_request(problem, *options), known=self)

    def prepared(self, inputs: Inputs) -> Inputs:
        """The inputs of one of those calls, with its plan, and its matrices on their device."""
        return dataclasses.replace(self._on_device(inputs), prepared=self.plan)

    @functools.cached_property
    def plan(self) -> Plan | None:
        if not self.request.inputs.options.scale:
            return None
        inputs = self._on_device(self.request.inputs)
        return Runner(inputs, compile=False)(make_plan).for_concrete_data()

    def _on_device(self, inputs: Inputs) -> Inputs:
        return jax.tree.map(lambda leaf: self._uploads.get(id(leaf), leaf), inputs)

    @functools.cached_property
    def _uploads(self) -> dict[int, Array]:
        inputs = self.request.inputs
        leaves = [] if inputs.profile.interprets else jax.tree.leaves(inputs.model)
        return dict(zip(map(id, leaves), jax.device_put(leaves, placement_of(leaves)), strict=True))


@pytree
class _NewVectors(Model):
    model: Model  # as it was read
    vectors: Tree
    dtype: np.dtype = static()

    def checked(self, reader: Reader) -> Model:
        reader.array("the matrices", np.zeros(0, self.dtype))  # They have a say in the precision.
        return self.model.with_vectors(reader, self.vectors)


def known_matrices(
    problem: Any, method: Any, tol: Any, max_iter: Any, init: Any
) -> tuple[KnownMatrices, Tree] | None:
    """For a plain call with a warm start, the set-up of its matrices, and its vectors.

    None if the call is another, or if its model cannot be split so, or is too large to keep.
    """
    if init is None or not isinstance(problem, Model) or is_staged():
        return None
    arguments = problem, method, tol, max_iter, init
    if is_traced(arguments) or (parts := problem.fixed_and_vectors()) is None:
        return None
    leaves, structure = jax.tree.flatten(parts[1])
    kinds = type(problem), structure, *map(kind_of, leaves), x64_is_on(), profile_of(problem)
    known = SETUPS((parts[0], method), kinds, lambda: KnownMatrices(read_request(*arguments)))
    return (known, parts[1]) if known else None


def read_reusing(problem: Any, *options: Any) -> Request:
    """`read_request`, which reads only the vectors if the matrices are known."""
    found = known_matrices(problem, *options)
    return found[0].read(found[1], *options) if found else read_request(problem, *options)


def with_prepared_plan(inputs: Inputs) -> Inputs:
    """A traced call's inputs, with the plan of its matrices if those are concrete on a CPU."""
    model = inputs.model.without_vectors()
    if model is None or not (inputs.options.scale and inputs.profile.interprets):
        return inputs
    settings = np.zeros((), inputs.tol.dtype), np.zeros((), np.int32), np.True_
    bare = Inputs(model, inputs.options, *settings, inputs.profile)
    return dataclasses.replace(inputs, prepared=SETUPS(bare, (), lambda: _plan(bare)))


def _plan(inputs: Inputs) -> Plan:
    with jax.core.eval_context():  # An enclosing `jit` must not record this.
        plan = Runner(inputs, compile=False)(make_plan)
        return jax.tree.map(np.array, plan).for_concrete_data()
