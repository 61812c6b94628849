"""Lets `jax.export` serialise a function that returns a `Result`. The names are a stored format."""

import jax

from . import models
from .problem.model import Certificate
from .problem.point import Point
from .results.history import History
from .results.result import Result

_SOLUTIONS = [getattr(models, name) for name in models.__all__ if name.endswith("Solution")]

for _class in (Result, History, Certificate, Point, *_SOLUTIONS):
    jax.export.register_pytree_node_serialization(
        _class,
        serialized_name=f"mgadmm_jax.{_class.__name__}",
        serialize_auxdata=lambda _: b"",
        deserialize_auxdata=lambda _: (),
    )
