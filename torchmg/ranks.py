"""Where this process stands among those that `torchrun` started, and how they share work."""

import json
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import torch

from torchmg import devices
from torchmg.inputs import InputError

PATIENCE = timedelta(days=20)
"""A rank may be busy for long. If it dies, it is `torchrun` that ends the others."""


@dataclass(frozen=True)
class Ranks:
    index: int = 0
    count: int = 1
    on_machine: int = 0
    per_machine: int = 1

    @classmethod
    def here(cls) -> "Ranks":
        if "TORCHELASTIC_RUN_ID" not in os.environ:
            return cls()
        return cls(*(int(os.environ[name]) for name in ("RANK", "WORLD_SIZE", "LOCAL_RANK", "LOCAL_WORLD_SIZE")))

    def device(self, device: torch.device) -> torch.device:
        """Where several ranks ask for "cuda", each gets a GPU of its own."""
        if not (devices.is_gpu(device) and device.index is None and self.count > 1):
            return device
        return torch.device(device.type, self.on_machine % devices.runtime(device).device_count())

    def map(self, work: Callable[[int], Any], names: Sequence[str]) -> list[Any]:
        """`work(i)` for each name, as plain values, on every rank. Each is done once, by the first rank to be free."""
        if self.count == 1:
            return [work(index) for index in range(len(names))]
        shared = next(torch.distributed.rendezvous("env://", timeout=PATIENCE))[0]
        store = torch.distributed.PrefixStore(f"torchmg/{os.environ.get('TORCHELASTIC_RESTART_COUNT')}", shared)
        if store.compare_set("names", "", listing := json.dumps(list(names))).decode() != listing:
            raise InputError(f"rank {self.index} sees other files than another rank; they need a shared file system")
        while (index := store.add("taken", 1) - 1) < len(names):
            store.set(f"result/{index}", json.dumps(work(index)))
        results = [json.loads(store.get(f"result/{index}")) for index in range(len(names))]
        store.set(f"left/{self.index}", "")
        if self.index == 0:  # it may hold the store, and an exit status other than 0 makes torchrun end all ranks
            store.wait([f"left/{rank}" for rank in range(self.count)])
        return results
