"""A call under `jit`, `vmap` or `grad`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.custom_batching import custom_vmap

from ..base.arrays import new_view
from ..base.chunks import Members, is_batched
from ..base.device import Profile, other_profile, tracing_for_numpy
from ..base.forks import require_a_compiler
from ..base.meshes import Axes, replicated, retyped, varied, varying_axes, with_automatic_axes
from ..base.platforms import by_platform
from ..base.pytrees import Array, Tree, full_precision
from ..base.tracing import Traced
from ..interpreter.deferred import Deferred, can_defer
from ..interpreter.one_program import Recording
from ..newton.implicit import Converged, answer
from ..problem.model import Model
from ..results.result import Result
from ..results.status import Status
from .batches import solve_in_rounds
from .conclude import certificate_of, plain_result, result_of
from .display import show_from_loop
from .loop import solve_whole
from .plan import Call, make_plan
from .precision import float32_first
from .read import Inputs, Request
from .run import Run, first_run
from .setups import with_prepared_plan
from .warm_start import WarmStart

ENDLESS = 2**31 - 1  # steps


def solve_traced(request: Request, verbose: bool, compile: bool | None) -> Result:
    """Solve in one compiled program, unless the interpreter can take it."""
    if may_interpret(request, verbose, compile):
        return solve_deferred(lambda: request, compile)
    require_a_compiler()
    other = other_profile(request.inputs.profile)
    return with_automatic_axes(lambda *own: _solve(*own, other, verbose), *prepared(request))


def may_interpret(arguments: Tree, verbose: bool, compile: bool | None) -> bool:
    """Whether a transformed call with these arguments may begin in the interpreter."""
    return not verbose and (compile is None or compile is False) and can_defer(arguments)


def solve_deferred(read: Callable[[], Request], compile: bool | None) -> Result:
    """Two programs, each of which begins by reading. Only the second has derivatives."""
    require_a_compiler()
    with tracing_for_numpy(True):
        data = Recording.of(lambda: prepared(read()))
    return _CONCLUDE(data, _ITERATE(data, compile=compile), compile=compile)


_ITERATE = Deferred(lambda data: iterate(*data.result()), differentiable=False)
_CONCLUDE = Deferred(lambda data, run: conclude(data.result()[0], run))


def prepared(request: Request) -> tuple[Inputs, WarmStart | None]:
    """The arguments of `iterate`."""
    return jax.tree.map(new_view, (with_prepared_plan(request.inputs), request.warm))


def iterate(inputs: Inputs, warm: WarmStart | None) -> Run:
    """The whole loop, for a program that is interpreted or compiled."""
    other = None if tracing_for_numpy.value else other_profile(inputs.profile)
    return _run(inputs, warm, other, verbose=False)


@functools.partial(jax.jit, static_argnames=("other", "verbose"))
@full_precision
def _solve(inputs: Inputs, warm: WarmStart | None, other: Profile | None, verbose: bool) -> Result:
    run = _run(*retyped(jax.lax.stop_gradient((inputs, warm))), other, verbose)
    if verbose:
        show_from_loop(False, run.progress.iterations, *run.progress.logged)
    return conclude(inputs, run)


def conclude(inputs: Inputs, run: Run) -> Result:
    """Derivatives never enter the loop: `answer` finds them at the fixed point."""
    axes, frozen = varying_axes(inputs.valid), retyped(jax.lax.stop_gradient(inputs))
    progress = run.progress
    solved = (progress.status == int(Status.SOLVED)) & ~progress.no_minimiser
    valid = progress.status != int(Status.INVALID_INPUT)
    scaling = frozen.prepared and frozen.prepared.setup.scaling
    at = Converged(inputs.profile, run.state, valid, solved, scaling)
    found = (
        _answer_on_each_device(inputs.model, at, axes)
        if varying_axes(inputs)
        else answer(inputs.model, at)
    )
    if any(A.distributed for A in frozen.model.form().x.operators):
        found = replicated(found)  # Or else the compiler may spread x like the rows of A.
    run, certificate = retyped((run, certificate_of(frozen.model, run)), axes)
    return result_of(run, *found, certificate)


def _answer_on_each_device(model: Model, at: Converged, axes: Axes) -> tuple[Any, Array]:
    """`answer` within `shard_map`. The checkpoint keeps retyped arrays from being saved."""

    def own(leaf: Tree) -> Tree:
        return (
            leaf if isinstance(leaf, Traced) else varied(leaf, axes)
        )  # A callable does so itself.

    model = jax.tree.map(own, model, is_leaf=lambda node: isinstance(node, Traced))
    guarded = jax.checkpoint(lambda *parts: retyped(answer(*retyped(parts)), axes))
    return guarded(model, retyped(at, varying_axes(model)))


def _run(inputs: Inputs, warm: WarmStart | None, other: Profile | None, verbose: bool) -> Run:
    """The finished run, by the route of whichever device the program is lowered for."""

    def route(profile: Profile, data: tuple[Inputs, WarmStart | None]) -> Run:
        prepared = data[0].prepared if profile == data[0].profile else None
        inputs = dataclasses.replace(data[0], profile=profile, prepared=prepared)
        solve = _aware_of_batches(verbose, is_batched(data))
        warm = float32_first(lambda own: plain_result(own, solve(own, None)), inputs, data[1])
        return solve(inputs, warm)

    likely = functools.partial(route, inputs.profile)
    if other is None:
        return likely((inputs, warm))
    return by_platform(
        not other.host_factor, likely, functools.partial(route, other), (inputs, warm)
    )


@functools.cache
def _aware_of_batches(verbose: bool, mapped: bool) -> Callable[[Inputs, WarmStart | None], Run]:
    """The whole solve, with a batching rule of its own, since `vmap` needs another plan."""

    @custom_vmap
    def alone(inputs: Inputs, warm: WarmStart | None) -> Run:
        if mapped:  # The rule will run instead, so only the types matter.
            return first_run(inputs, warm)
        plan = make_plan(inputs, Call.SINGLE if warm is None else Call.WARM, verbose)
        return solve_whole(inputs, plan, first_run(inputs, warm), ENDLESS, warm is not None)

    @alone.def_vmap
    @full_precision
    def together(count: int, batched: Tree, *arguments: Tree) -> tuple[Run, Tree]:
        runs = solve_in_rounds(Members(arguments, jax.tree.leaves(batched)), count, verbose)
        return runs, jax.tree.map(lambda _: True, runs)

    return alone
