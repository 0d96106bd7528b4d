"""Propagators in HDF5, through the optional h5py."""

import math
from pathlib import Path
from typing import IO, Any

import numpy as np
from torch import Tensor

from torchmg import inputs, limits
from torchmg.inputs import InputError
from torchmg.operators import Dirac

MAGIC = b"\x89HDF\r\n\x1a\n"
FORMAT, VERSION = "torchmg-propagator", 1
RESERVED = ("format", "version", "axes", "residuals", "gammas")


def library() -> Any:
    try:
        import h5py
    except ImportError:
        raise InputError("HDF5 files need h5py: pip install 'torchmg[hdf5]', or use a .scidac or .npy file") from None
    return h5py


def write(
    file: IO[bytes], operator: Dirac, x: Tensor, f: Tensor, about: dict[str, Any], residuals: list[float]
) -> None:
    shape, dimensions = operator.field_shape, len(operator.grid.shape)
    batch = x.shape[: -len(shape)]
    names = ["column"] * len(batch) + [*"xyz"[: dimensions - 1], "t"] + ["spin", "colour"][dimensions - len(shape) :]
    # A chunk is one time slice of one column, so that a source's empty slices need not be stored.
    chunks = (*[1] * len(batch), *shape[: dimensions - 1], 1, *shape[dimensions:])
    with library().File(file, "w") as root:
        root.attrs.update({"format": FORMAT, "version": VERSION, "axes": ",".join(names), **about})
        if hasattr(operator, "gammas"):
            root.attrs["gammas"] = operator.gammas
        root["residuals"] = np.reshape(residuals, batch)
        for name, field in (("propagator", x), ("source", f)):
            dtype = np.result_type(field.new_empty(0).numpy(force=True), np.complex64)
            stored = root.create_dataset(name, field.shape, dtype, chunks=chunks, fletcher32=True)
            for index in np.ndindex(batch):
                slices = np.moveaxis(field[index].numpy(force=True), dimensions - 1, 0)
                for time in np.flatnonzero(slices.reshape(len(slices), -1).any(axis=1) | (name == "propagator")):
                    stored[(*index, *[slice(None)] * (dimensions - 1), time)] = slices[time].astype(dtype)


def read(path: Path) -> Tensor:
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
            limits.require(stored.nbytes, "reading it")
            return inputs.as_tensor(stored[()], "the propagator")
    except InputError:
        raise
    except Exception as error:  # Damage surfaces as nearly any exception from the library.
        raise InputError(f"the file is truncated or damaged ({error})") from None
