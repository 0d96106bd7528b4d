"""Files of solutions, modes and series, in the format that their suffix names."""

from pathlib import Path

import numpy as np
from torch import Tensor

from torchmg.runtime.inputs import InputError, is_distributed
from torchmg.storage import blocks, files

SUFFIXES = (".npy", ".pt", ".mtx", ".txt", ".csv")


def check_name(path: files.PathLike, also: tuple[str, ...] = ()) -> None:
    """A name without a suffix gets NumPy's format."""
    if Path(path).suffix.lower() not in ("", *SUFFIXES):
        raise InputError(f"cannot write {path}: its suffix must be one of {', '.join(SUFFIXES + also)}")


def check_split(path: files.PathLike) -> None:
    if Path(path).suffix.lower() not in ("", ".npy"):
        raise InputError(f"ranks cannot write {path} in parts; use .npy, or for a fermion .h5 or .scidac")


def write(tensor: Tensor, path: files.PathLike, rows: int) -> None:
    """Text has a column for each of the tensor's vectors of so many `rows`, with every digit."""
    check_name(path)
    if is_distributed(tensor):
        check_split(path)
        return blocks.write_npy(tensor, path)
    if (suffix := Path(path).suffix.lower()) == ".pt":
        return files.write_torch(tensor.detach().cpu().clone(), Path(path))
    if suffix in ("", ".npy"):
        return files.write_npy(tensor, path)
    vectors, is_complex = tensor.numpy(force=True).reshape(-1, rows), tensor.is_complex()
    with files.atomic(path) as file:
        if suffix == ".mtx":
            kind = "complex" if is_complex else "real"
            file.write(f"%%MatrixMarket matrix array {kind} general\n{rows} {len(vectors)}\n".encode())
            np.savetxt(file, vectors.reshape(-1, 1), "%.16e %.16e" if is_complex else "%.16e")
        else:
            number = "%.16e%+.16ej" if is_complex else "%.16e"
            np.savetxt(file, vectors.T, ("," if suffix == ".csv" else " ").join([number] * len(vectors)))
    return None
