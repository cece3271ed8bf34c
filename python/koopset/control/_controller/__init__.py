"""Linear controllers as they run."""
