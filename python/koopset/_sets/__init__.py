"""Uncertainty sets: the set itself, its generators, and its files and exports."""
