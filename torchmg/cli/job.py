"""A command with --split: the ranks that a launcher has started, in groups that each share one lattice."""

import math
import re
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from typing import TYPE_CHECKING, NoReturn

import torch
import torch.distributed as dist

from torchmg.cli import report
from torchmg.lattice.geometry import parse_shape
from torchmg.runtime import devices, groups, inputs
from torchmg.runtime.inputs import InputError
from torchmg.runtime.watch import LOST, START, Watch
from torchmg.split import WHOLE, Split, ranks
from torchmg.split.blocks import axis_names
from torchmg.split.ranks import Ranks
from torchmg.storage import files

if TYPE_CHECKING:
    from torch.distributed.device_mesh import DeviceMesh

AGREEMENT = 10.0
"""Seconds in which a whole group must have met an error, for the job to go on with other files."""
LOST_PEER = re.compile(r"(connection|socket)[a-z ]* (closed|reset|refused)|broken pipe|remote process exited")
"""The words in which gloo, NCCL and the store say that the other end of a connection has gone."""
EXCHANGE_FAILED = "an exchange of messages has failed"


@dataclass
class Job:
    split: Split = WHOLE
    watch: Watch | None = None

    def check_dimensions(self, dimensions: int) -> None:
        if self.split and len(self.split.counts) != dimensions:
            raise InputError(f"--split {self.split} must have a number for each of the lattice's {dimensions} axes")

    def has_failed_together(self, name: str) -> bool:
        """Whether all ranks of this group have given up the work of this name. If not, some are still waiting in it."""
        return self.watch is None or self.watch.meet(f"failed/{name}", self.split.size, AGREEMENT)


current = Job()


@contextmanager
def joined() -> Iterator[None]:
    """An error on any rank within this block ends all of them."""
    with ranks.of_any_launcher() as here:
        if here.count > 1:
            try:
                store = ranks.store("watch", timedelta(seconds=START))
            except dist.DistError as error:
                raise InputError(f"the {here.count} ranks have not met: {str(error).splitlines()[0]}") from None
            current.watch = Watch(store, here.index, here.count, _tell, files.remove_unfinished)
        try:
            yield
        except Exception as error:
            if current.watch is None:
                raise
            _end(current.watch, error)
        else:
            if current.watch is not None:
                current.watch.finish()
        finally:
            if current.split:
                dist.destroy_process_group()
            current.split, current.watch, report.Voice.is_muted = WHOLE, None, False


def form_groups(text: str, device_name: str) -> None:
    """Consecutive ranks form a group, so that it lies on as few machines as it can."""
    try:
        counts = parse_shape(text)
    except InputError:
        raise InputError(f"--split is the number of ranks along each axis, such as 1x1x2x4, not {text!r}") from None
    here, size = Ranks.here(), math.prod(counts)
    if here.count % size:
        raise InputError(
            f"--split {text} needs {size} ranks, or a multiple of that for several files, and there "
            f"{'is 1' if here.count == 1 else f'are {here.count}'}; start it by torchrun --nproc-per-node {size}"
        )
    device = devices.numbered(here.device(inputs.device(device_name)))
    if devices.is_gpu(device):
        devices.runtime(device).set_device(device)
    # The watch ends a job that has lost a rank, so the ranks may wait for each other as long as it takes.
    store = ranks.store("group") if here.count > 1 else dist.HashStore()
    backend = "nccl" if device.type == "cuda" else "gloo"
    dist.init_process_group(backend, store=store, rank=here.index, world_size=here.count, timeout=ranks.PATIENCE)
    cut = {name: count for name, count in zip(axis_names(len(counts)), counts, strict=True) if count > 1} or {"t": 1}
    current.split = Split.on(_own_mesh(cut, here, device), len(counts))
    report.Voice.is_muted = current.split.rank > 0  # What one rank of a group has to say, all have.
    if current.split.rank:
        warnings.simplefilter("ignore", inputs.FallbackWarning)


def _own_mesh(cut: dict[str, int], here: Ranks, device: torch.device) -> "DeviceMesh":
    """That of this rank's group. `init_device_mesh` would give its process groups torch's timeout of minutes."""
    from torch.distributed.device_mesh import DeviceMesh

    def group_along(axis: int) -> dist.ProcessGroup:
        lines = table.movedim(1 + axis, -1).flatten(0, -2).tolist()
        return dist.new_subgroups_by_enumeration(lines, ranks.PATIENCE)[0] if len(lines) > 1 else groups.world()

    table = torch.arange(here.count, dtype=torch.int32, device="cpu").view(-1, *cut.values())
    own = table[here.index // table[0].numel()]
    along_axes = [group_along(axis) for axis in range(len(cut))]
    return DeviceMesh.from_group(along_axes, device.type, own, mesh_dim_names=tuple(cut))


def _tell(message: str) -> None:
    report.Voice.is_muted = False
    report.complain(report.Lines(message) if message.startswith(("Traceback", EXCHANGE_FAILED)) else message)


def _end(watch: Watch, error: Exception) -> NoReturn:
    if (message := report.fatal_cause(error)) is not None:
        watch.fail(message, report.status_of(error))
    # Gloo raises a plain RuntimeError.
    if isinstance(error, dist.DistError) or (isinstance(error, RuntimeError) and "gloo" in str(error)):
        watch.fail(*_failed_exchange(error, watch.rank))
    watch.fail("".join(traceback.format_exception(error)), 1)


def _failed_exchange(error: Exception, rank: int) -> tuple[str, int]:
    """The message and the exit status. The library's text stays, apart from its C++ stack."""
    text = str(error).partition("Exception raised from")[0].strip()
    if LOST_PEER.search(text.lower()):
        return f"{EXCHANGE_FAILED} on rank {rank}, most likely since another has died, so all ranks stop: {text}", LOST
    return f"{EXCHANGE_FAILED} on rank {rank}, so all ranks stop: {text}", 1
