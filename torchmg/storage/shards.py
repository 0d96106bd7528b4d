"""Lattice fields in a `torch.distributed.checkpoint`, which any number of ranks can read."""

import io
import pickle
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import torch
import torch.distributed.checkpoint as checkpoint
from torch import Tensor

from torchmg.runtime import signals
from torchmg.runtime.inputs import InputError
from torchmg.split import Split

METADATA = {
    "torch.distributed.checkpoint.metadata": {
        "Metadata", "MetadataIndex", "StorageMeta", "TensorStorageMetadata", "ChunkStorageMetadata",
        "TensorProperties", "_MEM_FORMAT_ENCODING",
    },
    "torch.distributed.checkpoint.filesystem": {"_StorageInfo"},
    "torch.serialization": {"_get_layout"},
    "torch": {"Size", "float32", "float64", "bool"},
    "pathlib": {"PosixPath"},
    "pathlib._local": {"PosixPath"},
}  # fmt: skip
"""The checkpoint's table of contents is a pickle. Only these names, which hold plain values, are taken from it."""


def write(fields: dict[str, Tensor], folder: Path, split: Split) -> None:
    """Each rank writes its blocks of the `DTensor`s, and one rank each plain tensor."""
    try:
        with signals.held():  # torch would report Ctrl-C as a fault of the disk, and can abort the process after it.
            checkpoint.save(
                fields,
                storage_writer=checkpoint.FileSystemWriter(folder, per_thread_copy_ahead=0),
                process_group=split.group,
            )
    except checkpoint.CheckpointException as error:  # It is raised on all ranks, and is no Exception.
        raise OSError(f"cannot write {folder}: {_cause(error)}") from None


def read_into(field: Tensor, name: str, folder: Path) -> None:
    """A rank opens the saved blocks that overlap its own, and sends no message."""
    with signals.held(), _as_damage(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "torch.distributed is")
        checkpoint.load({name: field}, storage_reader=_Reader(folder), no_dist=True)


@contextmanager
def _as_damage() -> Iterator[None]:
    try:
        yield
    except (Exception, checkpoint.CheckpointException) as error:
        raise InputError(f"its fields are truncated, damaged or missing ({_cause(error)})") from None


def _cause(error: BaseException) -> BaseException:
    return next(iter(error.failures.values()))[0] if isinstance(error, checkpoint.CheckpointException) else error


class _Reader(checkpoint.FileSystemReader):
    def read_metadata(self, *_: object, **__: object) -> checkpoint.Metadata:
        metadata = _PlainValues(io.BytesIO((Path(self.path) / ".metadata").read_bytes())).load()
        if any(Path(item.relative_path).name != item.relative_path for item in metadata.storage_data.values()):
            raise pickle.UnpicklingError("it refers to files in another folder")
        return metadata


class _PlainValues(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> object:
        if name not in METADATA.get(module, ()):
            raise pickle.UnpicklingError(f"it holds more than tensors and plain values: {module}.{name}")
        return getattr(torch, name) if module == "torch" else super().find_class(module, name)
