"""How much memory this process may still ask for."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

_PROCESS = Path("/proc/self")
_CGROUPS = Path("/sys/fs/cgroup")


class Limit(NamedTuple):
    size: float  # in bytes
    source: str  # the words before it in a message


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text().splitlines()
    except (OSError, ValueError):
        return []


def _control_groups() -> Iterator[Limit]:
    """A container or a batch job is bound by its own group, and by each one above it."""
    groups = [("", ""), ("memory", "")]  # a container may see its own group as the root
    for line in _lines(_PROCESS / "cgroup"):
        controllers, _, group = line.partition(":")[2].partition(":")
        if not controllers or "memory" in controllers.split(","):
            groups.append((controllers, group.lstrip("/")))
    for controllers, group in groups:
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        for folder in (Path(group), *Path(group).parents):
            for text in _lines(_CGROUPS / controllers / folder / name):
                if text.isdecimal():
                    yield Limit(int(text), "this process's control group is limited to")


def _resources() -> Iterator[Limit]:
    """What `ulimit -v` and `ulimit -d` leave, since they count what is mapped already."""
    try:
        import resource
    except ImportError:
        return
    status = dict(line.split(":", 1) for line in _lines(_PROCESS / "status") if ":" in line)
    for kind, field, name in (
        (resource.RLIMIT_AS, "VmSize", "address-space"),
        (resource.RLIMIT_DATA, "VmData", "data-size"),
    ):
        if (size := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            used = 1024 * int(status.get(field, "0").split()[0])
            yield Limit(max(size - used, 0), f"this process's {name} limit leaves")


def tightest_limit() -> Limit:
    physical = math.inf
    with suppress(AttributeError, OSError, ValueError):
        physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return min([Limit(physical, "this machine has"), *_control_groups(), *_resources()])
