"""What every layer needs: pytree helpers, batching primitives and the reading of users' data."""
