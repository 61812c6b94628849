"""Penalised regressions on a CPU, solved on the few columns that the answer uses.

The sets change their size from round to round, so their linear algebra is the host's, as sparse
factors are. The loss and its derivatives still come from JAX.
"""
