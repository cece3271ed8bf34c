"""[K B] on observables that are already chosen: least squares, and its refinements."""
