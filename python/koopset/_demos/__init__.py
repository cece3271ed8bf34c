"""The experiments behind ``koopset demo``. Each module has ``run(out, n, seed)``."""
