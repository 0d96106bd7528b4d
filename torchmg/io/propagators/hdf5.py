"""Propagators in HDF5, through the optional h5py."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import IO, TYPE_CHECKING

import numpy as np
from torch import Tensor

from torchmg.operators import Dirac
from torchmg.operators.coupled import Settings
from torchmg.runtime import inputs, limits
from torchmg.runtime.inputs import InputError
from torchmg.split import Split
from torchmg.split.blocks import axis_names
from torchmg.storage.blocks import SharedFile

if TYPE_CHECKING:
    from h5py import Dataset
    from torch.distributed.device_mesh import DeviceMesh

MAGIC = b"\x89HDF\r\n\x1a\n"
FORMAT, VERSION = "torchmg-propagator", 1
RESERVED = ("format", "version", "axes", "residuals", "gammas")


def library() -> ModuleType:
    try:
        import h5py
    except ImportError:
        raise InputError("HDF5 files need h5py: pip install h5py, or use a .scidac or .npy file") from None
    return h5py


def write(
    file: IO[bytes] | SharedFile, operator: Dirac, x: Tensor, f: Tensor, about: Settings, residuals: list[float]
) -> None:
    """The ranks of a split lattice add their blocks one after the other."""
    shape, dimensions, split = operator.layout.field_shape, len(operator.grid.shape), operator.split
    batch = x.shape[: -len(shape)]
    *space, times = split.window(operator.grid.shape)
    names = ["column"] * len(batch) + axis_names(dimensions) + ["spin", "colour"][dimensions - len(shape) :]
    # A chunk is one time slice of one column, so that a source's empty slices need not be stored.
    chunks = (*[1] * len(batch), *shape[: dimensions - 1], 1, *shape[dimensions:])

    def add_block(opened: IO[bytes]) -> None:
        with library().File(opened, "r+" if split.rank else "w") as root:
            if not split.rank:
                root.attrs.update({"format": FORMAT, "version": VERSION, "axes": ",".join(names), **about})
                if (gammas := operator.gamma_matrices()) is not None:
                    root.attrs["gammas"] = gammas
                root["residuals"] = np.reshape(residuals, batch)
            for name, field in (("propagator", x), ("source", f)):
                dtype = np.result_type(field.new_empty(0).numpy(force=True), np.complex64)
                stored = root.require_dataset(name, batch + operator.field_shape, dtype, chunks=chunks, fletcher32=True)
                for index in np.ndindex(batch):
                    slices = np.moveaxis(field[index].numpy(force=True), dimensions - 1, 0)
                    for time in np.flatnonzero(slices.reshape(len(slices), -1).any(axis=1) | (name == "propagator")):
                        stored[(*index, *space, times.start + time)] = slices[time].astype(dtype)

    if isinstance(file, SharedFile):
        file.in_turn(add_block)
    else:
        add_block(file)


def read(path: Path, mesh: DeviceMesh | None) -> Tensor:
    with _opened(path) as stored:
        axes = str(stored.file.attrs["axes"]).split(",")
        first = axes.count("column")
        lattice = stored.shape[first : axes.index("t") + 1]
    (split := Split.on(mesh, len(lattice))).require_equal_blocks(lattice)
    with split.together(), _opened(path) as stored:
        limits.require(stored.nbytes // split.size, "reading it")
        values = inputs.as_tensor(stored[split.window(split.block(stored.shape, first), first)], "the propagator")
    return split.distributed(values.to(split.device), first)


@contextmanager
def _opened(path: Path) -> Iterator[Dataset]:
    """The file's propagator, not yet read."""
    h5py = library()
    try:
        with h5py.File(path, "r") as root:
            if root.attrs.get("format") != FORMAT:
                raise InputError("this HDF5 file is not a propagator that torchmg has written")
            if (version := root.attrs["version"]) != VERSION:
                raise InputError(f"format version {version} is unknown here (up to {VERSION}); upgrade torchmg")
            own = isinstance(root.get("propagator", getlink=True), h5py.HardLink)
            if not own or (stored := root["propagator"]).external or stored.is_virtual:
                raise InputError("the file does not itself hold a propagator")
            if stored.id.get_num_chunks() != math.prod(stored.shape) // math.prod(stored.chunks):
                raise InputError("the file is damaged: parts of the propagator are missing")
            yield stored
    except InputError:
        raise
    except Exception as error:  # Damage surfaces as nearly any exception from the library.
        raise InputError(f"the file is truncated or damaged ({error})") from None
