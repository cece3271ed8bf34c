"""Models: their observables, their dynamics, and the estimators of their state."""
