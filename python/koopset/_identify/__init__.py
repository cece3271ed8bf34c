"""From data to a model: `edmd` and `fit`."""
