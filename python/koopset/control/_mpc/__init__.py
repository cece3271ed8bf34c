"""Model predictive control over a set."""
