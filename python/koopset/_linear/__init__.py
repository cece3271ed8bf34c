"""Linear systems, and their matrix equations."""
