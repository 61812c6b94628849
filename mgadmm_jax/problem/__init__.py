"""Problem (1): as users state it, as the iteration sees it, and what a model must provide."""
