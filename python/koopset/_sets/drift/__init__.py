"""Plants that have drifted from a model: `sample_drift`."""
