"""Helpers of the iteration, one a file. `stage.py` has the interface that they share."""
