"""Stops OpenMP's threads from spinning while other processes want the same cores.

Between two parallel loops a thread spins for milliseconds. If its partner has lost its core to another process, every
loop then costs a whole time slice. GNU OpenMP reads its waiting policy only when it is loaded, but it spins very little
while it manages more threads than there are cores. So a second, sleeping team is kept for as long as the cores are
shared. That covers torch's loops too, and changes no result.
"""

import threading
import time
from collections.abc import Callable

from torchmg.runtime import forks

WINDOW = 0.04
"""Seconds of parallel loops that are judged together: several of the scheduler's time slices."""
OWN_SHARE = 0.75
"""A thread that had its core for less than this share of the window is sharing it. One rival leaves it a half."""
SHORTEST, LONGEST = 0.5, 8.0
"""Seconds until spinning is tried again. The pause doubles while the cores stay shared."""


class Watch:
    """`start_team` runs a parallel loop on all the cores, whose threads live as long as the thread that calls it."""

    def __init__(self, start_team: Callable[[], None]) -> None:
        self.start_team = start_team
        self.reset()
        forks.in_each_child(self.reset)

    def reset(self) -> None:
        self.elapsed, self.used, self.pause = 0.0, 0.0, SHORTEST
        self.sleeper: threading.Thread | None = None

    def record(self, elapsed: float, used: float) -> None:
        """A parallel loop took `elapsed` seconds, and its first thread had a core for `used` of them."""
        if self.is_yielding():  # A thread that sleeps while it waits cannot tell whether the cores are free.
            return
        self.elapsed, self.used = self.elapsed + elapsed, self.used + used
        if self.elapsed < WINDOW:
            return
        if self.used < OWN_SHARE * self.elapsed:
            self.sleeper = threading.Thread(target=self._sleep, args=(self.pause,), name="torchmg-yield", daemon=True)
            self.sleeper.start()
            self.pause = min(2 * self.pause, LONGEST)
        else:
            self.pause = max(self.pause / 2, SHORTEST)
        self.elapsed = self.used = 0.0

    def is_yielding(self) -> bool:
        return self.sleeper is not None and self.sleeper.is_alive()

    def _sleep(self, seconds: float) -> None:
        self.start_team()
        time.sleep(seconds)
