"""The benchmark suite. Run `python -m benchmarks --help`."""

import os

# Solvers are timed in processes of their own, which must find room on a GPU beside this one.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
