"""Uncertainty sets: their forecasts, files and exports."""
