best: int
