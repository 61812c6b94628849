"""Everything that one solve depends on, read and cast to one precision."""

import dataclasses
from typing import Any

import jax
import numpy as np

from ..admm.setup import Options
from ..base.arrays import is_traced, x64_is_on
from ..base.batching import is_staged
from ..base.device import Profile, on_host, profile_of
from ..base.pytrees import Data, full_precision, pytree, static
from ..base.reader import Reader
from ..interpreter.one_program import in_one_program
from ..problem.domain import with_edges
from ..problem.lost_columns import lost_column
from ..problem.model import Model
from ..results.result import Result
from .methods import MGADMM, Method
from .warm_start import WarmStart, read_warm_start

DEFAULT_MAX_ITER = 100_000
LARGEST_MAX_ITER = 2**30
# Whoever allows fewer iterations than this is counting those of (17).
LEAST_FOR_WORKING_SETS = 100


def default_tolerance(dtype: Any) -> float:
    return 1e-6 if dtype == np.float64 else 1e-4


def has_working_sets(options: Options, profile: Profile) -> bool:
    return options.is_default and profile.interprets and profile.factorise is not False


@pytree
class Inputs:
    """The arguments of the compiled programs."""

    model: Model
    options: Options
    tol: Data
    max_iter: Data
    valid: Data  # False if traced data is at fault
    profile: Profile
    prepared: Any = None  # the `Plan` of a model with the same matrices

    @property
    def allow_working_sets(self) -> bool:
        """Whether a plain call with these inputs may use them."""
        arrays = (isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(self.model))
        if not has_working_sets(self.options, self.profile) or any(arrays):
            return False
        return bool(self.tol > 0 and self.max_iter >= LEAST_FOR_WORKING_SETS)


@pytree
class Request:
    """The inputs, and the circumstances of the call."""

    inputs: Inputs
    warm: WarmStart | None
    dtype: np.dtype = static()
    transformed: bool = static()
    x64: bool = static()  # the caller's own setting
    known: Any = static(default=None)  # its `setups.KnownMatrices`, if it has them

    def precision(self) -> Any:
        """The scope in which arrays of this precision can exist."""
        return jax.enable_x64(self.x64 or self.dtype == np.float64)

    @property
    def returns_numpy(self) -> bool:
        return self.dtype == np.float64 and not self.x64

    def returned(
        self, result: Result, device: jax.Device | None = None, own: bool = False
    ) -> Result:
        """A plain call's result, in the caller's kind of array. Its `own` matrices need no copy."""
        leaves, structure = jax.tree.flatten(result)
        if self.returns_numpy:
            return jax.tree.unflatten(structure, [_to_numpy(leaf, own) for leaf in leaves])
        loose = [np.array(leaf) for leaf in leaves if not isinstance(leaf, jax.Array)]
        moved = iter(loose and jax.device_put(loose, device))
        return jax.tree.unflatten(
            structure, [a if isinstance(a, jax.Array) else next(moved) for a in leaves]
        )


def _to_numpy(array: Data, own: bool) -> Any:
    """A copy, which shares nothing with the data or a program. JAX would truncate float64."""
    if isinstance(array, jax.Array) and not (
        array.is_fully_addressable or array.is_fully_replicated
    ):
        return array
    return array if own and np.ndim(array) > 1 and array.flags.owndata else np.array(array)[()]


@full_precision
def read_request(problem: Any, method: Any, tol: Data, max_iter: Data, init: Any) -> Request:
    """Check the arguments of `solve`."""
    if not isinstance(problem, Model):
        raise TypeError(f"problem must be a Problem or a model, not a {type(problem).__name__}")
    method = MGADMM() if method is None else method
    if not isinstance(method, Method):
        raise TypeError(f"method must be made by MGADMM(...) or SPADMM(...), not {method!r}")
    arguments = problem, method, tol, max_iter, init
    profile, x64 = profile_of(problem), x64_is_on()
    if method.factorise is not None:
        profile = dataclasses.replace(profile, factorise=bool(method.factorise))
    elsewhere = any(
        isinstance(a, jax.Array) and not is_traced(a) and not on_host(a)
        for a in jax.tree.leaves(arguments)
    )
    if elsewhere and not (is_traced(arguments) or is_staged()):
        with jax.enable_x64(True):
            request = in_one_program(lambda: _read(Reader(profile, False), x64, *arguments))
        if request is not None and request.inputs.valid:
            return dataclasses.replace(
                request, inputs=dataclasses.replace(request.inputs, valid=np.True_)
            )
        # Reading it again, one step at a time, names the fault.
    return _read(Reader(profile), x64, *arguments)


def read_limits(reader: Reader, tol: Data, max_iter: Data) -> tuple[Data, Data]:
    """The tolerance, which may stay None, and the number of iterations."""
    if tol is not None:
        tol = reader.setting("tol", tol)
        reader.require(tol >= 0, "tol must not be negative")
    count = reader.setting("max_iter", DEFAULT_MAX_ITER if max_iter is None else max_iter)
    reader.require((count >= 1) & (count % 1 == 0), "max_iter must be a positive integer")
    return tol, count.clip(0, LARGEST_MAX_ITER).astype(np.int32)


def _read(
    reader: Reader, x64: bool, problem: Model, method: Method, tol: Data, max_iter: Data, init: Any
) -> Request:
    with reader.scope(problem):
        options = method.options(reader)
        plain = not reader.is_transformed((problem, method, tol, max_iter, init))
        reader.has_working_sets = plain and has_working_sets(options, reader.profile)
        model = problem.checked(reader)
        tol, count = read_limits(reader, tol, max_iter)
        model = model if options.scale else model.unscaled()
        inputs = Inputs(model, options, tol, count, np.True_, reader.profile)
        if not (plain or x64) and (lost := lost_column(model, np.float32)):
            raise ValueError(f"{lost} Under a transformation, float64 needs jax_enable_x64.")
        (inputs, warm), dtype, transformed = reader.finish((inputs, read_warm_start(init)), x64)
    tol = np.asarray(default_tolerance(dtype), dtype) if tol is None else inputs.tol
    with jax.enable_x64(x64 or dtype == np.float64):
        model = with_edges(inputs.model)
    inputs = dataclasses.replace(inputs, model=model, tol=tol, valid=reader.valid)
    return Request(inputs, warm, dtype, transformed, x64)
