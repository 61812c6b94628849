"""What a solve returns: its result, its history and its status."""
