"""Derivatives of a solution with respect to its problem's data."""
