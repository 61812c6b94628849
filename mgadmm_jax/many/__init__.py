"""Many related problems: a batch in chunks, and a warm-started path."""
