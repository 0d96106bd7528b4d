"""Ends all ranks of a job when one fails, with one message.

A rank that waits for a message from a dead one would wait for ever, and cannot be interrupted there. So each has
threads that follow a key in the job's store, and the heartbeat of the next rank, and end the process themselves.
"""

import contextlib
import json
import os
import select
import signal
import socket
import threading
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, NoReturn

if TYPE_CHECKING:
    from torch.distributed import Store

BEAT, GRACE = 0.25, 3.0
"""Seconds between heartbeats, and the longest that a rank which is ending waits for the store or for the others."""
SILENCE = 60.0
"""Seconds without a heartbeat after which a rank counts as dead. It allows for one that is swapping or compiling."""
START = 600.0
"""Seconds by which one rank may start later than another, as when it imports torch from a cold network disk."""
LOST = 3
"""The exit status of a job that has lost a rank."""


class Watch:
    """`tell` shows the message, on one rank. `clean_up` is called on each, from any thread, just before it ends."""

    def __init__(
        self, store: "Store", rank: int, size: int, tell: Callable[[str], None], clean_up: Callable[[], None]
    ) -> None:
        self.store, self.rank, self.size, self.tell, self.clean_up = store, rank, size, tell, clean_up
        self._heard = time.monotonic() + START
        self._ending = threading.Lock()
        self._over = threading.Event()
        # A handler would run only once the main thread is back in Python, so a thread reads the signals instead.
        self._signals, self._writer = socket.socketpair()
        self._writer.setblocking(False)
        self._wakeup = signal.set_wakeup_fd(self._writer.fileno())
        self._handlers = {number: signal.signal(number, lambda *_: None) for number in (signal.SIGTERM, signal.SIGINT)}
        self._threads = [threading.Thread(target=work, daemon=True) for work in (self._beat, self._guard)]
        for thread in self._threads:
            thread.start()

    def fail(self, message: str, status: int) -> NoReturn:
        """Ends the job. If several ranks fail, the first one's message and status hold."""
        self._ending.acquire()
        own = json.dumps([self.rank, message, status])
        first: list[str] = []
        self._briefly(lambda: first.append(self.store.compare_set("failure", "", own).decode()))
        # A store that does not answer has gone with the first rank, so the second speaks.
        speaker, message, status = json.loads(first[0]) if first else (1, message, status)
        if speaker == self.rank:
            self.tell(message)
        self.clean_up()
        if first:
            self._briefly(self._leave)
        os._exit(status)

    def meet(self, name: str, count: int, seconds: float) -> bool:
        """Whether so many ranks come to this point in time."""
        deadline = time.monotonic() + seconds
        self.store.add(name, 1)
        while (come := self.store.add(name, 0)) < count and time.monotonic() < deadline:
            time.sleep(BEAT / 25)
        return come == count

    def finish(self) -> None:
        """Waits for all ranks to be done, and stops watching."""
        self.meet("done", self.size, float("inf"))
        self._over.set()
        self._writer.send(b"\0")
        for thread in self._threads:
            thread.join()
        signal.set_wakeup_fd(self._wakeup)
        for number, handler in self._handlers.items():
            signal.signal(number, handler)
        self._signals.close()
        self._writer.close()
        self._briefly(self._leave)

    def _leave(self) -> None:
        """The first rank may hold the store, so it is the last to go."""
        self.store.add("left", 1)
        while self.rank == 0 and self.store.add("left", 0) < self.size:
            time.sleep(BEAT / 25)

    def _beat(self) -> None:
        last = 0
        try:
            while not self._over.wait(BEAT):
                self.store.add(f"beat/{self.rank}", 1)
                if self.store.check(["failure"]):
                    self.fail("", LOST)
                if (count := self.store.add(f"beat/{(self.rank + 1) % self.size}", 0)) != last:
                    last, self._heard = count, time.monotonic()
        except RuntimeError:
            self.fail("the first rank, or the launcher, has died, so all ranks stop", LOST)

    def _guard(self) -> None:
        while not self._over.is_set():
            if (
                select.select([self._signals], [], [], BEAT)[0]
                and (number := self._signals.recv(1)[0]) in self._handlers
            ):
                cause = "interrupted" if number == signal.SIGINT else "terminated, as launchers do when a rank has died"
                self.fail(f"rank {self.rank} was {cause}, so all ranks stop", 128 + number)
            if time.monotonic() - self._heard > SILENCE:
                self.fail(f"a rank has not answered for {SILENCE:g} seconds, so all ranks stop", LOST)

    @staticmethod
    def _briefly(work: Callable[[], None]) -> None:
        def quietly() -> None:
            with contextlib.suppress(RuntimeError):
                work()

        (thread := threading.Thread(target=quietly, daemon=True)).start()
        thread.join(GRACE)
