"""The search among difference equations on a window of the log."""
