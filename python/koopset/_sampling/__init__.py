"""Sets up the core's chains, runs them and judges the result."""
