"""Cheap steps in float32 that bring a cold start near the solution. No status depends on them."""
