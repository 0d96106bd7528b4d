"""Propagators in HDF5, through the optional h5py.

The reader opens no attribute that is text of variable length. HDF5 keeps those in a heap without checksums, and can
loop for ever on a damaged one.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import IO, TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from torchmg.io.propagators import conventions
from torchmg.io.propagators.conventions import Convention
from torchmg.operators import Dirac
from torchmg.operators.coupled import Settings
from torchmg.runtime import inputs, limits, signals
from torchmg.runtime.inputs import InputError
from torchmg.split import Split
from torchmg.split.blocks import axis_names
from torchmg.storage.blocks import SharedFile
from torchmg.storage.shielded import ShieldedFile, shielded

if TYPE_CHECKING:
    from h5py import Dataset
    from torch.distributed.device_mesh import DeviceMesh

MAGIC = b"\x89HDF\r\n\x1a\n"
FORMAT, VERSION = "torchmg-propagator", 2
RESERVED = ("format", "version", "axes", "residuals", "gammas", conventions.KEY, conventions.UNTRUSTED)
CHECKSUM_BYTES = 4
LAYOUT = ("v110", "v110")
"""HDF5 1.10's layout is the first with checksums on the index of chunks. "latest" would shut out older readers."""


def library() -> ModuleType:
    try:
        import h5py
    except ImportError:
        raise InputError("HDF5 files need h5py: pip install h5py, or use a .scidac or .npy file") from None
    return h5py


def write(
    file: IO[bytes] | SharedFile,
    operator: Dirac,
    x: Tensor,
    f: Tensor,
    about: Settings,
    residuals: list[float],
    convention: Convention,
) -> None:
    """The ranks of a split lattice add their blocks one after the other."""
    shape, dimensions, split = operator.layout.field_shape, len(operator.grid.shape), operator.split
    batch = x.shape[: -len(shape)]
    *space, times = split.window(operator.grid.shape)
    names = ["column"] * len(batch) + axis_names(dimensions) + ["spin", "colour"][dimensions - len(shape) :]
    # A chunk is one time slice of one column, so that a source's empty slices need not be stored.
    chunks = (*[1] * len(batch), *shape[: dimensions - 1], 1, *shape[dimensions:])

    def add_block(opened: IO[bytes]) -> None:
        # After a failed write HDF5 cannot close the file, and crashes the process, even if it was given a path.
        with shielded(opened) as (shield, between_steps):
            fill(shield, between_steps)

    def fill(shield: ShieldedFile, between_steps: Callable[[], None]) -> None:
        with library().File(shield, "r+" if split.rank else "w", libver=LAYOUT) as root:
            if not split.rank:
                root.attrs.update({"format": FORMAT, "version": VERSION, "axes": ",".join(names), **about})
                root.attrs[conventions.KEY] = np.bytes_(convention)
                if conventions.UNTRUSTED in about:  # Text of a fixed length has a checksum, so the reader may open it.
                    root.attrs[conventions.UNTRUSTED] = np.bytes_(str(about[conventions.UNTRUSTED]))
                if (gammas := operator.gamma_matrices()) is not None:
                    root.attrs["gammas"] = gammas if convention == conventions.OURS else -gammas
                root["residuals"] = np.reshape(residuals, batch)
            for name, field in (("propagator", x), ("source", f)):
                dtype = np.result_type(field.new_empty(0).numpy(force=True), np.complex64)
                stored = root.require_dataset(name, batch + operator.field_shape, dtype, chunks=chunks, fletcher32=True)
                for index in np.ndindex(batch):
                    slices = np.moveaxis(field[index].numpy(force=True), dimensions - 1, 0)
                    for time in np.flatnonzero(slices.reshape(len(slices), -1).any(axis=1) | (name == "propagator")):
                        stored[(*index, *space, times.start + time)] = slices[time].astype(dtype)
                        between_steps()

    if isinstance(file, SharedFile):
        file.in_turn(add_block)
    else:
        add_block(file)


def read(path: Path, mesh: DeviceMesh | None) -> tuple[Tensor, int, Convention, str]:
    """The solutions as they are stored, their number of spins, their convention, and their untrusted times."""
    with signals.held():  # h5py's finalisers would swallow Ctrl-C.
        first, lattice, spins, convention, untrusted = _description(path)
    (split := Split.on(mesh, len(lattice))).require_equal_blocks(lattice)
    with split.together(), signals.held():
        values = inputs.as_tensor(_own_block(path, split, first), "the propagator")
    return split.distributed(values.to(split.device), first), spins, convention, untrusted


def _description(path: Path) -> tuple[int, tuple[int, ...], int, Convention, str]:
    """The first axis of the lattice, its extents, the number of spins, the convention, and the untrusted times."""
    with _opened(path) as stored:
        attributes = stored.file.attrs
        first = stored.file["residuals"].ndim
        has_spin = "gammas" in attributes
        lattice = stored.shape[first : -2 if has_spin else -1]
        spins = stored.shape[-2] if has_spin else 1
        recorded = attributes[conventions.KEY].decode() if attributes["version"] > 1 else conventions.OURS
        untrusted = attributes[conventions.UNTRUSTED].decode() if conventions.UNTRUSTED in attributes else ""
        return first, lattice, spins, conventions.checked(recorded, "the recorded convention"), untrusted


def _own_block(path: Path, split: Split, first: int) -> NDArray:
    with _opened(path) as stored:
        limits.require(stored.nbytes // split.size, "reading it")
        window = split.window(split.block(stored.shape, first), first)
        _check_layout(stored)
        values = stored[window]
        if stored.file.attrs["version"] == 1:
            _check_zeros(stored, values, window)
        return values


def _check_layout(stored: Dataset) -> None:
    """In a file of version 1 only the numbers have checksums, and HDF5 can crash on a damaged type or size."""
    is_plain = stored.id.get_type() in [library().h5t.py_create(np.dtype(name)) for name in ("c8", "c16")]
    source = stored.file.get("source")
    if not is_plain or (source is not None and stored.shape != source.shape):
        raise InputError("the file is damaged: the description of the propagator has changed")
    if stored.compression is None:  # Otherwise the file has been repacked, and its chunks have any size.
        size = math.prod(stored.chunks) * stored.dtype.itemsize + CHECKSUM_BYTES * stored.fletcher32
        if stored.id.get_storage_size() != size * stored.id.get_num_chunks():
            raise InputError("the file is damaged: the index of the propagator has changed")


def _check_zeros(stored: Dataset, values: NDArray, window: tuple[slice, ...]) -> None:
    """A damaged index can lose a chunk, which HDF5 reads as zeros, or point at zeros, whose sum fits."""
    within = tuple(axis for axis, extent in enumerate(stored.chunks) if extent > 1)
    starts = [0 if axis in within else part.start for axis, part in enumerate(window)]
    corners = np.argwhere(~values.any(axis=within, keepdims=True))
    for corner in corners:
        stored.id.read_direct_chunk(tuple(corner + starts))  # This raises for a chunk that is lost.
    if len(corners):
        inputs.warn(
            f"{stored.file.filename} has time slices that are all zero, which a file of version 1 cannot tell from "
            "damage. Apply the operator to see whether the solutions are right",
            UserWarning,
        )


@contextmanager
def _opened(path: Path) -> Iterator[Dataset]:
    """The file's propagator, not yet read."""
    h5py = library()
    try:
        with h5py.File(path, "r") as root:
            if not all(name in root.attrs for name in ("format", "version", "axes", "action", "residual")):
                raise InputError("this HDF5 file is not a propagator that torchmg has written")
            if (version := root.attrs["version"]) not in range(1, VERSION + 1):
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
