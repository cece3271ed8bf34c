variants: list[str]
