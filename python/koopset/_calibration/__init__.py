"""Sizing and scoring sets on held-out data."""

from .calibrate import calibrate
from .evaluate import evaluate
from .evaluation import Evaluation

__all__ = ["Evaluation", "calibrate", "evaluate"]
