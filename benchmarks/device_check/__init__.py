"""All that should be known of a GPU, found in a few minutes and without a network."""
