"""Nominal models: observables, fitting, rollouts, and models from other libraries."""
