"""Linear systems with H + A'WA. The x-step, Newton's steps and derivatives all solve them here."""
