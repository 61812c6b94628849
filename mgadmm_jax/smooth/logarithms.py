"""The affine functions of x of which a user's callable takes a logarithm, a root or a power.

They must be positive, so they show the callable's domain.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

from ..base.fingerprint import equations
from ..base.pytrees import Array, Tree
from ..base.tracing import Traced

# What each adds to its argument first.
_NEED_POSITIVE = {"log": 0, "log1p": 1, "sqrt": 0, "rsqrt": 0, "pow": 0, "lgamma": 0}
_LINEAR = {
    *("add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "convert_element_type", "select_n"),
    *("reshape", "squeeze", "broadcast_in_dim", "transpose", "rev", "pad", "concatenate", "stack"),
    *("slice", "dynamic_slice", "split", "unstack", "gather", "scatter-add", "copy", "fft", "real"),
}
_BILINEAR = {"mul", "dot_general", "conv_general_dilated"}
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}

# A value, and whether it depends on x. None stands for one that is not affine in x.
_Known = tuple[Any, bool] | None


def positive_arguments(function: Traced, x: Tree) -> list[Array]:
    """Their values at x. None are found in a program that was traced on a mesh."""
    if any(not variable.aval.sharding.mesh.empty for variable in function.program.jaxpr.invars):  # type: ignore[attr-defined]
        return []
    inputs: list[_Known] = [(value, False) for value in function.captured]
    found: list[Array] = []
    _walk(function.program.jaxpr, inputs + [(leaf, True) for leaf in jax.tree.leaves(x)], found)
    return found


def is_singular_somewhere(function: Traced) -> bool:
    """Whether it takes a logarithm, a root or a power at all."""
    return any(eqn.primitive.name in _NEED_POSITIVE for eqn in equations(function.program.jaxpr))


def _walk(closed: Any, inputs: Sequence[_Known], found: list[Array]) -> list[_Known]:
    jaxpr, constants = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
    known: dict[Any, _Known] = dict(zip(jaxpr.invars, inputs, strict=True))
    known |= {name: (value, False) for name, value in zip(jaxpr.constvars, constants, strict=True)}

    def read(atom: Any) -> _Known:
        return (atom.val, False) if isinstance(atom, core.Literal) else known.get(atom)

    for eqn in jaxpr.eqns:
        name, given = eqn.primitive.name, list(map(read, eqn.invars))
        if _CALLS.get(name) in eqn.params:
            outputs = _walk(eqn.params[_CALLS[name]], given, found)
            known.update(zip(eqn.outvars, outputs, strict=True))
        elif all(given) and not eqn.effects:
            values, varying = ([own[k] for own in given if own] for k in (0, 1))
            if name in _NEED_POSITIVE and varying[0] and jnp.isrealobj(values[0]):
                found.append(jnp.ravel(values[0] + _NEED_POSITIVE[name]))
            elif _is_affine(eqn, varying):
                alone = jaxpr.replace(
                    constvars=[], invars=_variables(eqn), outvars=eqn.outvars, eqns=[eqn]
                )
                results = jax.core.eval_jaxpr(alone, [], *(known[v][0] for v in alone.invars))  # type: ignore[index]
                known.update(
                    (v, (r, any(varying))) for v, r in zip(eqn.outvars, results, strict=True)
                )
    return list(map(read, jaxpr.outvars))


def _variables(eqn: Any) -> list[Any]:
    return list(dict.fromkeys(atom for atom in eqn.invars if not isinstance(atom, core.Literal)))


def _is_affine(eqn: Any, varying: Sequence[bool]) -> bool:
    name = eqn.primitive.name
    if not any(varying):
        return True
    if not all(jnp.issubdtype(v.aval.dtype, jnp.inexact) for v in eqn.outvars):
        return False
    if name == "div":
        return not varying[1]
    return name in _LINEAR or (name in _BILINEAR and sum(varying) == 1)
