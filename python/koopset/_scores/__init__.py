"""Scores of forecasts and bands on a log."""
