"""The names that released pickles hold, and where their classes live now."""

import sys

from .models import cone_program, conic
from .operators import functions, structured
from .problem import general, point
from .prox import calculus, custom
from .results import history, result, status

for _module in (history, result, status):
    sys.modules[_module.__name__.replace(".results.", ".driver.")] = _module

for _released, _class in (
    (structured, functions.Function),
    (general, point.Point),
    (calculus, custom.Custom),
    (conic, cone_program.ConicSolution),
):
    setattr(_released, _class.__name__, _class)
