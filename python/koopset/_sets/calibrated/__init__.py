"""The generator that sizes a set on held-out data."""
