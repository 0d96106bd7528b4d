"""Delays Ctrl-C, and every other signal that Python handles, over work that must not be cut short."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType


@contextmanager
def held() -> Iterator[Callable[[], None]]:
    """Signals that come within the block are handled when it ends, or when it calls the function that it is given.

    A handler raises its exception in whatever Python code runs next. If that is a library's callback or finaliser, the
    exception is lost, and the library may be left with half of its work done.
    """
    is_main = threading.current_thread() is threading.main_thread()  # Handlers never run in another thread.
    numbers = signal.valid_signals() if is_main else ()
    handlers = {int(number): handler for number in numbers if callable(handler := signal.getsignal(number))}
    waiting: list[tuple[int, FrameType | None]] = []
    is_holding = True

    def deliver() -> None:
        while waiting:
            number, frame = waiting.pop(0)
            handlers[number](number, frame)

    def note(number: int, frame: FrameType | None) -> None:
        waiting.append((number, frame))
        if not is_holding:  # A signal has come while the handlers are put back.
            deliver()

    try:
        for number in handlers:
            signal.signal(number, note)
        yield deliver
    finally:
        is_holding = False
        try:
            for number, handler in handlers.items():
                if signal.getsignal(number) is note:
                    signal.signal(number, handler)
        finally:
            deliver()
