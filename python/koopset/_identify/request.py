"""What the caller of `fit` asked for."""

from dataclasses import dataclass
from typing import Literal

MOST_DEAD_TIME = 250


@dataclass(frozen=True)
class Request:
    steps: int | None
    linear: bool
    stable: bool
    feedthrough: bool | None
    max_delays: int | None
    order: int | Literal["auto"] | None
    screen: bool
    threads: int

    @property
    def most_delays(self) -> int:
        return MOST_DEAD_TIME if self.max_delays is None else self.max_delays

    @property
    def span(self) -> int:
        """The longest forecast that may be scored."""
        return min(self.steps or 200, 1000)

    @property
    def fixed_order(self) -> int | None:
        return None if isinstance(self.order, str) else self.order
