"""`solve`: its options, the one loop, the status, the result and its derivatives."""
