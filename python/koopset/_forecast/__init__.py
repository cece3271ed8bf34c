"""Bands from a stack of models."""
