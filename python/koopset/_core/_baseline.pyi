# Every variant of the core has the names that the files in cpp/bindings give it.
from typing import Any

compiler: str
eigen: str
openmp: bool

def __getattr__(name: str) -> Any: ...
