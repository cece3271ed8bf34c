"""How much memory and processor time this process may ask for."""

import ctypes
import math
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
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


def _settings(controller: str, name: str, unified_name: str) -> Iterator[Path]:
    """A container or a batch job is bound by its own control group, and by each one above it."""
    groups = [("", ""), (controller, "")]  # a container may see its own group as the root
    for line in _lines(_PROCESS / "cgroup"):
        controllers, _, group = line.partition(":")[2].partition(":")
        if not controllers or controller in controllers.split(","):
            groups += [(controllers, group.lstrip("/")), (controllers, "")]
    for controllers, group in groups:
        for folder in (Path(group), *Path(group).parents):
            yield _CGROUPS / controllers / folder / (name if controllers else unified_name)


def _control_groups() -> Iterator[Limit]:
    for path in _settings("memory", "memory.limit_in_bytes", "memory.max"):
        for text in filter(str.isdecimal, _lines(path)):
            yield Limit(int(text), "this process's control group is limited to")


@cache  # it is asked for at every rollout
def cpu_quota() -> int:
    """The cores' worth of time that control groups allow, rounded up."""
    least = sys.maxsize
    for path in _settings("cpu", "cpu.cfs_quota_us", "cpu.max"):
        words = " ".join(_lines(path) + _lines(path.with_name("cpu.cfs_period_us"))).split()
        if len(words) == 2 and all(word.isdecimal() and int(word) for word in words):
            least = min(least, math.ceil(int(words[0]) / int(words[1])))
    return least


def _resources() -> Iterator[Limit]:
    """What `ulimit -v` and `ulimit -d` leave, since they count what is mapped already."""
    if sys.platform == "win32":
        return
    import resource

    status = dict(line.split(":", 1) for line in _lines(_PROCESS / "status") if ":" in line)
    for kind, field, name in (
        (resource.RLIMIT_AS, "VmSize", "address-space"),
        (resource.RLIMIT_DATA, "VmData", "data-size"),
    ):
        if (size := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            used = 1024 * int(status.get(field, "0").split()[0])
            yield Limit(max(size - used, 0), f"this process's {name} limit leaves")


def _physical() -> float:
    if sys.platform == "win32":
        kilobytes = ctypes.c_ulonglong()
        ctypes.windll.kernel32.GetPhysicallyInstalledSystemMemory(ctypes.byref(kilobytes))
        return 1024 * kilobytes.value or math.inf
    with suppress(OSError, ValueError):
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return math.inf


def tightest_limit() -> Limit:
    return min([Limit(_physical(), "this machine has"), *_control_groups(), *_resources()])
