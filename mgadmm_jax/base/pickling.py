"""Pickles of objects that hold a jitted function, such as `jnp.diff`, which has none itself."""

import pkgutil
import sys
from typing import Any

import jax


class _Call:
    """An object that is unpickled as the result of this call."""

    def __init__(self, function: Any, *arguments: Any) -> None:
        self._reduced = function, arguments

    def __reduce__(self) -> tuple:
        return self._reduced


def _by_name(value: Any) -> Any:
    if isinstance(value, jax.tree_util.Partial) and not (value.args or value.keywords):
        return _Call(jax.tree_util.Partial, _by_name(value.func))
    module, name = (getattr(value, key, "") for key in ("__module__", "__qualname__"))
    jitted = isinstance(value, jax.stages.Wrapped)
    if jitted and getattr(sys.modules.get(module), name, None) is value:
        return _Call(pkgutil.resolve_name, f"{module}:{name}")
    return value


class HoldsFunctions:
    """An object whose jitted functions are pickled by their names, as plain ones are."""

    def __getstate__(self) -> dict[str, Any]:
        return {name: _by_name(value) for name, value in vars(self).items()}

    def __copy__(self) -> Any:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin
