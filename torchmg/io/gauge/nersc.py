"""NERSC archives: a text header, then lexicographic links."""

from collections.abc import Callable
from decimal import Decimal
from typing import IO, TypeVar

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from torchmg.io import checksums
from torchmg.io.gauge import layout
from torchmg.io.parts import LatticeFile
from torchmg.lattice import gauge, groups
from torchmg.runtime import inputs
from torchmg.runtime.inputs import InputError
from torchmg.split import Split
from torchmg.storage import blocks

MAGIC = b"BEGIN_HEADER"
ROWS_AND_COLOURS = {
    "4D_SU3_GAUGE": (2, 3),
    "4D_SU3_GAUGE_3X3": (3, 3),
    "4D_SU2_GAUGE": (1, 2),
    "4D_SU2_GAUGE_2X2": (2, 2),
}
# Programs disagree about the byte order of the bare names, so the data decides.
NUMBER_TYPES = {
    f"IEEE{bits}{name}": [f"{order}f{bits // 8}" for order in orders]
    for bits in (32, 64)
    for name, orders in (("BIG", ">"), ("LITTLE", "<"), ("", "><"))
}
MEANS: dict[str, Callable[[Tensor], float]] = {
    "PLAQUETTE": lambda links: float(gauge.plaquette(links)),
    "LINK_TRACE": gauge.link_trace,
}

Parsed = TypeVar("Parsed")


def read(file: LatticeFile) -> Tensor:
    data, split = file.data, file.split
    end = data.find(b"END_HEADER")
    start = data.find(b"\n", end) + 1
    if end < 0 or not start:
        raise InputError("the file is truncated: its NERSC header has no END_HEADER line")
    lines = (line.partition("=") for line in data[:end].decode("latin-1").splitlines())
    header = {key.strip().upper(): value.strip() for key, equals, value in lines if equals}
    header.setdefault("FLOATING_POINT", "IEEE32BIG")

    def value(key: str, convert: Callable[[str], Parsed]) -> Parsed:
        try:
            return convert(header[key])
        except (KeyError, ValueError, ArithmeticError):
            raise InputError(f"the NERSC header has no usable {key}") from None

    rows, colours = ROWS_AND_COLOURS[inputs.choice(value("DATATYPE", str.upper), ROWS_AND_COLOURS, "DATATYPE")]
    dtypes = NUMBER_TYPES[inputs.choice(value("FLOATING_POINT", str.upper), NUMBER_TYPES, "FLOATING_POINT")]
    extents = [value(f"DIMENSION_{axis}", _extent) for axis in (1, 2, 3, 4)]
    stored = file.sites(memoryview(data)[start:], dtypes[0], extents, 8 * rows * colours)
    reals = layout.native(min(map(stored.view, dtypes), key=lambda numbers: _distance_from_unit_rows(numbers, colours)))
    del stored
    if "CHECKSUM" in header:
        checksums.check_sums([_checksum(reals, split)], [value("CHECKSUM", lambda text: int(text, 16))])
    links = layout.from_lexicographic(reals, colours, split)
    links = links if rows == colours else groups.complete(links)
    for key in filter(header.__contains__, MEANS):
        last_digit = value(key, lambda text: 10.0 ** int(Decimal(text).as_tuple().exponent))
        layout.check_mean(
            key.lower().replace("_", " "), MEANS[key](split.distributed(links, 1)), value(key, float), 2e-6 + last_digit
        )
    return links


def write(links: Tensor, file: IO[bytes], split: Split) -> None:
    whole = split.distributed(links, 1)
    reals, colours = layout.to_lexicographic(links), links.shape[-1]
    header = {
        "HDR_VERSION": "1.0",
        "DATATYPE": f"4D_SU{colours}_GAUGE_{colours}x{colours}",
        "STORAGE_FORMAT": "1.0",
        **{f"DIMENSION_{axis}": whole.shape[axis] for axis in (1, 2, 3, 4)},
        **{f"BOUNDARY_{axis}": "PERIODIC" for axis in (1, 2, 3, 4)},
        **{key: f"{mean(whole):.16e}" for key, mean in MEANS.items()},
        "CHECKSUM": f"{_checksum(reals, split):08x}",
        "ENSEMBLE_ID": "torchmg",
        "ENSEMBLE_LABEL": "torchmg",
        "SEQUENCE_NUMBER": 1,  # Grid needs one, and GLU one above zero.
        "CREATOR": "torchmg",
        "FLOATING_POINT": "IEEE64BIG",
    }
    lines = "".join(f"{key} = {value}\n" for key, value in header.items())
    file.write(f"BEGIN_HEADER\n{lines}END_HEADER\n".encode())
    file.write(blocks.in_file_order(reals.astype(">f8"), split))


def _extent(text: str) -> int:
    """Python cannot even print the size that an extent of thousands of digits would need."""
    if abs(extent := int(text)) >= 2**63:
        raise OverflowError
    return extent


def _checksum(reals: NDArray, split: Split) -> int:
    return int(split.collected(np.array([reals.ravel().view(np.uint32).sum(dtype=np.uint32)])).sum()) % 2**32


def _distance_from_unit_rows(reals: NDArray, colours: int) -> float:
    with np.errstate(all="ignore"):
        lengths = np.square(reals.reshape(-1, 2 * colours)[:100].astype(float)).sum(axis=1)
        return float(np.nan_to_num(np.abs(lengths - 1).max(), nan=np.inf))
