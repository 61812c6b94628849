"""What wraps the iteration: scaling, sigma, acceleration, certificates and polishing."""
