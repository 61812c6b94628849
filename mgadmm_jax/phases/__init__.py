"""Work beside the hot loop, for when it stalls: finishing and certifying."""
