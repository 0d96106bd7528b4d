"""What a forked process, such as a worker of `multiprocessing` or of a `DataLoader`, needs in order to go on."""

import os
import threading
from collections.abc import Callable

import torch


def in_each_child(action: Callable[[], object]) -> None:
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=action)


def lock() -> threading.Lock:
    """A lock that is free in the child, where the thread that held it does not exist."""
    made = threading.Lock()
    in_each_child(lambda: made.release() if made.locked() else None)
    return made


# GNU OpenMP would wait for ever for the parent's threads. One thread is also what torch gives a DataLoader's workers.
in_each_child(lambda: torch.set_num_threads(1))
