"""Linear designs for a whole set."""
