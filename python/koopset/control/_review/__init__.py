"""What an engineer checks before switching a controller on."""

from .verdict import Review, ReviewWarning, review, warn_unless_passed

__all__ = ["Review", "ReviewWarning", "review", "warn_unless_passed"]
