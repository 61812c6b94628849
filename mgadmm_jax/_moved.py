"""The modules that released pickles name, and where their classes live now."""

import sys

from .results import history, result, status

for _module in (history, result, status):
    sys.modules[_module.__name__.replace(".results.", ".driver.")] = _module
