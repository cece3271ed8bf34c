"""What an engineer checks before switching a controller on."""
