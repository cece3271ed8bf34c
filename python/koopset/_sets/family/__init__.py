"""From the fits of several units to a set for the next one."""
