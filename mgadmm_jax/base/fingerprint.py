"""When two traced programs are known to be the same. Whatever is not known counts as different."""

import os
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

_WITH_RULES = ("custom_jvp_call", "custom_vjp_call")
# JAX's own numerical functions capture nothing of a user's.
_LIBRARY = tuple(
    os.path.join(os.path.dirname(jax.__file__), "_src", part)
    for part in ("numpy", "nn", "scipy", os.path.join("lax", "other"))
)


def fingerprint(jaxpr: core.Jaxpr, arguments: int) -> Hashable:
    """Equal for two programs only if they and their derivatives compute the same.

    The last `arguments` inputs are the function's own, and the others what it has captured.
    """
    if not any(_has_own_rule(eqn) for eqn in equations(jaxpr)):
        return _structure(jaxpr)
    # A rule is opaque Python, so the derivatives that it gives are compared instead.
    floats = [i for i, variable in enumerate(jaxpr.invars) if _is_float(variable)]
    for varied in (floats, [i for i in floats if i >= len(jaxpr.invars) - arguments]):
        try:
            return _structure(jaxpr), _describe(_derivatives(jaxpr, tuple(varied)))
        except Exception:  # A rule may refuse in any way.
            continue
    return object()


def equations(jaxpr: core.Jaxpr) -> Iterator[Any]:
    """Every equation, nested ones too."""
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in core.jaxprs_in_params(eqn.params):
            yield from equations(inner)


def is_library_code(jaxpr: Any) -> bool:
    """Whether this was traced from one of JAX's numerical functions."""
    info = getattr(jaxpr, "jaxpr", jaxpr).debug_info
    return (info.func_filename or "").startswith(_LIBRARY)


def _is_float(variable: Any) -> bool:
    return jnp.issubdtype(variable.aval.dtype, jnp.inexact)


def _has_own_rule(eqn: Any) -> bool:
    if eqn.primitive.name not in _WITH_RULES:
        return False
    parts = (part for part in eqn.params.values() if hasattr(part, "debug_info"))
    return not all(map(is_library_code, parts)) or not is_library_code(eqn.params["call_jaxpr"])


def _derivatives(jaxpr: core.Jaxpr, varied: tuple[int, ...]) -> core.ClosedJaxpr:
    def summed(function: Any) -> Any:
        return lambda *inputs: sum(map(jnp.sum, function(*inputs)))

    first = jax.grad(summed(lambda *inputs: jax.core.eval_jaxpr(jaxpr, [], *inputs)), varied)
    second = jax.grad(summed(first), varied)
    examples = (jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in jaxpr.invars)  # type: ignore[attr-defined]
    return jax.make_jaxpr(lambda *inputs: (first(*inputs), second(*inputs)))(*examples)


def _structure(jaxpr: core.Jaxpr) -> Hashable:
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, core.Literal):
            return _describe(np.asarray(atom.val))
        return numbers.setdefault(atom, len(numbers)), atom.aval

    def parameters(eqn: Any) -> Hashable:
        if eqn.primitive.name in _WITH_RULES:  # The rules are wrapped anew at each trace.
            called = eqn.params["call_jaxpr"]
            return _describe(called), getattr(called, "jaxpr", called).debug_info.func_src_info
        return tuple((key, _describe(value)) for key, value in sorted(eqn.params.items()))

    inputs = tuple(map(name, [*jaxpr.constvars, *jaxpr.invars]))
    body = tuple(
        (eqn.primitive, tuple(map(name, [*eqn.invars, *eqn.outvars])), parameters(eqn))
        for eqn in jaxpr.eqns
    )
    return inputs, body, tuple(map(name, jaxpr.outvars))


def _describe(value: Any) -> Hashable:
    if isinstance(value, core.ClosedJaxpr):
        return _structure(value.jaxpr), _describe(value.consts)
    if isinstance(value, core.Jaxpr):
        return _structure(value)
    if isinstance(value, jax.core.Tracer):
        return object()
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        return value.dtype, _describe(jax.random.key_data(value))
    if hasattr(value, "__array__") and not isinstance(value, type):
        array = np.asarray(value)
        return array.shape, array.dtype, array.tobytes()
    if isinstance(value, tuple | list):
        return tuple(map(_describe, value))
    try:
        hash(value)
    except TypeError:
        return object()
    return type(value).__name__, value
