"""Keeping a mesh out of the types of the solver's arrays.

With explicit axes, and within `shard_map`, an array's type says how it is spread. Every loop would
have to declare that for its carry, JAX's own solvers' loops too. So the types are taken off where a
solve begins, and put on again where it ends.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jax.sharding import AbstractMesh, AxisType, ManualAxisType, PartitionSpec

from .pytrees import Array, Tree

T = TypeVar("T")
Axes = frozenset[str]
NO_AXES: Axes = frozenset()


def varying_axes(tree: Tree) -> Axes:
    """The axes of a `shard_map` along which the devices hold different values."""
    tracers = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.core.Tracer))
    return NO_AXES.union(*(axes_of(jax.typeof(tracer)) for tracer in tracers))


def axes_of(aval: Any) -> Axes:
    return aval.manual_axis_type.varying


def varied(tree: T, axes: Axes) -> T:
    """Varying along these axes too. In reverse mode the devices then add up their shares."""
    return jax.tree.map(
        lambda a: jax.lax.pcast(a, tuple(sorted(axes - varying_axes(a))), to="varying"), tree
    )


def retyped(tree: T, axes: Axes = NO_AXES) -> T:
    """The same numbers on each device, said to vary along just these axes.

    An array of which that is untrue must not leave the program: JAX would keep one device's.
    """
    return jax.tree.map(
        lambda a: a if varying_axes(a) == axes else _retype.bind(a, axes=axes), tree
    )


def replicated(tree: T) -> T:
    """The pytree with its vectors whole on each device, along their mesh's automatic axes."""

    def whole(array: Array) -> Array:
        mesh = jax.typeof(array).sharding.mesh
        if array.ndim != 1 or not mesh.auto_axes:
            return array
        return jax.lax.with_sharding_constraint(array, jax.NamedSharding(mesh, PartitionSpec()))

    return jax.tree.map(whole, tree)


def explicit_mesh(avals: Any) -> AbstractMesh | None:
    """The mesh of the first of these types that has explicit axes."""
    return next((a.sharding.mesh for a in avals if a.sharding.mesh.explicit_axes), None)


def with_automatic_axes(function: Callable[..., T], *arguments: Tree) -> T:
    """The call, with the sharding left to the compiler. Its result is replicated."""
    arrays = (leaf for leaf in jax.tree.leaves(arguments) if isinstance(leaf, jax.Array))
    context = jax.sharding.get_abstract_mesh()
    mesh = context if context.explicit_axes else explicit_mesh(map(jax.typeof, arrays))
    if mesh is None:
        return function(*arguments)
    with jax.sharding.use_abstract_mesh(mesh):
        automatic = jax.sharding.auto_axes(
            function, axes=mesh.explicit_axes, out_sharding=PartitionSpec()
        )
        return automatic(*arguments)


@contextlib.contextmanager
def on_automatic_axes(data: T) -> Iterator[T]:
    """For a plain call: the same data, in a scope where sharding is left to the compiler."""
    leaves = jax.tree.leaves(data)
    meshes = [getattr(getattr(leaf, "sharding", None), "mesh", None) for leaf in leaves]
    mesh = next((mesh for mesh in meshes if mesh is not None and mesh.explicit_axes), None)
    if mesh is None:
        yield data
        return
    automatic = mesh.update(axis_types=(AxisType.Auto,) * len(mesh.axis_names))
    moved = [
        jax.device_put(leaf, leaf.sharding.update(mesh=automatic)) if own == mesh else leaf
        for leaf, own in zip(leaves, meshes, strict=True)
    ]
    with jax.set_mesh(automatic):
        yield jax.tree.unflatten(jax.tree.structure(data), moved)


def as_traced(jaxpr: core.Jaxpr, inputs: list[Array]) -> Array:
    """The first output of a user's program, whose inputs get the types that it was traced with."""
    avals: list[Any] = [variable.aval for variable in jaxpr.invars]
    evaluate = functools.partial(jax.core.eval_jaxpr, jaxpr, [])
    mesh = explicit_mesh([*avals, *(variable.aval for variable in jaxpr.outvars)])
    if mesh is not None and jax.sharding.get_abstract_mesh().auto_axes:
        specs = tuple(aval.sharding.spec for aval in avals)
        evaluate = jax.sharding.explicit_axes(evaluate, axes=mesh.explicit_axes, in_sharding=specs)
    if not any(map(axes_of, avals)):
        return evaluate(*inputs)[0]

    @jax.checkpoint  # or else its linearisation would show the types again
    def sealed(*inputs: Array) -> Array:
        return retyped(evaluate(*map(retyped, inputs, map(axes_of, avals)))[0])

    return sealed(*inputs)


def _with_axes(aval: Any, axes: Axes) -> Any:
    sharding = aval.sharding.update(mesh=jax.sharding.get_abstract_mesh())
    return aval.update(sharding=sharding, manual_axis_type=ManualAxisType(varying=axes))


_retype = core.Primitive("mgadmm_retype")
_retype.def_impl(lambda array, axes: array)
_retype.def_abstract_eval(_with_axes)
mlir.register_lowering(_retype, lambda context, array, axes: [array])
ad.deflinear2(_retype, lambda cotangent, array, axes: [retyped(cotangent, axes_of(array.aval))])
batching.defvectorized(_retype)
