"""The memory that Linux's control groups leave to this process. Containers, SLURM and systemd set limits there."""

import math
import os
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

PROCESS = Path("/proc/self")


def headroom(resident: int, free_swap: int) -> float:
    """The bytes that this process can add before its own group, or any group above that, reaches a limit.

    A group's use includes its other processes, such as the other ranks of a job. Where it is not stated, the
    `resident` bytes of this process stand for it.
    """
    memory, swap, both = math.inf, float(free_swap), math.inf
    for folder in _folders():
        stated = _statistics(folder)
        # The kernel drops cached files before it ends a process. Version 1 counts those of subgroups under "total_".
        cached = sum(stated.get(f"total_{name}", stated.get(name, 0)) for name in ("active_file", "inactive_file"))
        used = _number(folder / "memory.current", _number(folder / "memory.usage_in_bytes", resident + cached)) - cached
        limit = min(
            _number(folder / "memory.max", math.inf),
            _number(folder / "memory.limit_in_bytes", math.inf),
            stated.get("hierarchical_memory_limit", math.inf),  # This includes ancestors that a container hides.
        )
        memory = min(memory, limit - used)
        # Version 2 limits the swap alone, and version 1 the sum of memory and swap.
        swap = min(swap, _number(folder / "memory.swap.max", math.inf) - _number(folder / "memory.swap.current", 0))
        used_of_both = _number(folder / "memory.memsw.usage_in_bytes", used + cached) - cached
        limit_of_both = min(
            _number(folder / "memory.memsw.limit_in_bytes", math.inf), stated.get("hierarchical_memsw_limit", math.inf)
        )
        both = min(both, limit_of_both - used_of_both)
    return min(memory + max(swap, 0), both)


def _folders() -> Iterator[Path]:
    """The folders of this process's groups that control memory, and of their ancestors as far as those are mounted."""
    own = {}
    for line in _lines(PROCESS / "cgroup"):
        _, controllers, group = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            own["cgroup" if controllers else "cgroup2"] = PurePosixPath(group)
    for line in _lines(PROCESS / "mountinfo"):
        place, _, system = line.partition(" - ")
        kind, *_, options = system.split(" ")
        if kind not in own or (kind == "cgroup" and "memory" not in options.split(",")):
            continue
        root, mount_point = map(_unescaped, place.split(" ")[3:5])
        is_visible = own[kind].is_relative_to(root) and ".." not in own[kind].relative_to(root).parts
        below = own[kind].relative_to(root) if is_visible else PurePosixPath()
        yield from (Path(mount_point, part) for part in (below, *below.parents))


def _unescaped(name: str) -> str:
    """The table of mounts writes a blank or a backslash as three octal digits."""
    return re.sub(r"\\([0-7]{3})", lambda found: chr(int(found[1], 8)), name)


def _statistics(folder: Path) -> dict[str, int]:
    pairs = (line.partition(" ") for line in _lines(folder / "memory.stat"))
    return {name: int(value) for name, _, value in pairs if value.isdecimal()}


def _number(path: Path, default: float) -> float:
    """The default stands for a missing file, and for the word "max"."""
    text = "".join(_lines(path))
    return int(text) if text.isdecimal() else default


def _lines(path: Path) -> list[str]:
    try:
        return [os.fsdecode(line) for line in path.read_bytes().split(b"\n") if line]
    except OSError:
        return []
