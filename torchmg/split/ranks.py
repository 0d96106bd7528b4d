"""Where this process stands among those that a launcher has started, and how they share work."""

import json
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from typing import TypeVar

import torch

from torchmg.runtime import devices
from torchmg.runtime.inputs import InputError
from torchmg.split import WHOLE, Split

PATIENCE = timedelta(days=20)
"""A rank may be busy for long. If it dies, it is `torchrun` that ends the others, or the job's `Watch`."""
LAUNCHERS = (("RANK", "WORLD_SIZE", "LOCAL_RANK"), ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS", "SLURM_LOCALID"))
"""The variables with a process's rank, the number of ranks, and its rank on its machine."""

T = TypeVar("T")

_adopted: list["Ranks"] = []


@dataclass(frozen=True)
class Ranks:
    index: int = 0
    count: int = 1
    on_machine: int = 0
    per_machine: int = 1

    @classmethod
    def here(cls) -> "Ranks":
        if "TORCHELASTIC_RUN_ID" not in os.environ:
            return _adopted[0] if _adopted else cls()
        return cls(*(int(os.environ[name]) for name in ("RANK", "WORLD_SIZE", "LOCAL_RANK", "LOCAL_WORLD_SIZE")))

    def device(self, device: torch.device) -> torch.device:
        """Where several ranks ask for "cuda", each gets a GPU of its own."""
        if not (devices.is_gpu(device) and device.index is None and self.count > 1):
            return device
        return torch.device(device.type, self.on_machine % devices.runtime(device).device_count())

    def map(self, work: Callable[[int], T], names: Sequence[str], group: Split = WHOLE) -> list[T]:
        """`work(i)` for each name, as plain values, on every rank. Each is done once, by the first group to be free."""
        if self.count == group.size:
            return [work(index) for index in range(len(names))]
        shared = store("files")
        if shared.compare_set("names", "", listing := json.dumps(list(names))).decode() != listing:
            raise InputError(f"rank {self.index} sees other files than another rank; they need a shared file system")
        while (index := int(group.text_of(0, "" if group.rank else str(shared.add("taken", 1) - 1)))) < len(names):
            result = work(index)
            if not group.rank:
                shared.set(f"result/{index}", json.dumps(result))
        results = [json.loads(shared.get(f"result/{index}")) for index in range(len(names))]
        shared.set(f"left/{self.index}", "")
        if self.index == 0:  # it may hold the store, and an exit status other than 0 makes torchrun end all ranks
            shared.wait([f"left/{rank}" for rank in range(self.count)])
        return results


def store(name: str, timeout: timedelta = PATIENCE) -> "torch.distributed.Store":
    """A connection of its own to the keys that all ranks share under this name."""
    here = Ranks.here()
    shared = next(torch.distributed.rendezvous("env://", here.index, here.count, timeout=timeout))[0]
    return torch.distributed.PrefixStore(f"torchmg/{os.environ.get('TORCHELASTIC_RESTART_COUNT')}/{name}", shared)


@contextmanager
def of_any_launcher() -> Iterator[Ranks]:
    """Within this block the tasks of `srun` count as ranks too. Elsewhere they are taken for independent programs."""
    for names in LAUNCHERS if "TORCHELASTIC_RUN_ID" not in os.environ else ():
        if not _adopted and all(name in os.environ for name in names[:2]):
            index, count, on_machine = (int(os.environ.get(name, 0)) for name in names)
            if count > 1 and not {"MASTER_ADDR", "MASTER_PORT"} <= os.environ.keys():
                raise InputError(
                    "without torchrun, export MASTER_ADDR and MASTER_PORT: the first rank's host, and a port"
                )
            _adopted.append(Ranks(index, count, on_machine))
    try:
        yield Ranks.here()
    finally:
        _adopted.clear()
