"""Checks that a user can run: of a result, and of the terms that make up a problem."""
