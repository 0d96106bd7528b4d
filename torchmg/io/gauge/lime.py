"""ILDG and SciDAC files: a chain of LIME records."""

import math
import re
import struct
import zlib
from typing import IO

import numpy as np
from torch import Tensor

from torchmg.inputs import InputError
from torchmg.io.gauge import layout

MAGIC = bytes.fromhex("456789ab")
RECORD = struct.Struct(">4sHHQ128s")
MESSAGE_BEGIN, MESSAGE_END = 0x8000, 0x4000
BINARY = ("ildg-binary-data", "scidac-binary-data")
# Bytes per site tell the colours and the bytes per real.
SITE_SIZES = {8 * colours**2 * size: (colours, size) for colours in (1, 2, 3) for size in (4, 8)}


def read(data: bytes, extents: tuple[int, ...] | None) -> Tensor:
    records = _records(memoryview(data))
    binary = next((records[name] for name in BINARY if name in records), None)
    if binary is None:
        raise InputError("the file has no ildg-binary-data or scidac-binary-data record; it may be truncated")

    def tag(record: str, name: str) -> str:
        """Real files' XML is often malformed, so it is searched rather than parsed."""
        found = re.search(rf"<{name}>([^<]*)<", bytes(records.get(record, b"")).decode("latin-1"))
        return found[1].strip() if found else ""

    site_record = "scidac-private-record-xml"
    if "ildg-format" in records:
        stated = [tag("ildg-format", name) for name in ("lx", "ly", "lz", "lt")]
    else:
        stated = tag("scidac-private-file-xml", "dims").split()
        if tag(site_record, "datacount") not in ("", "4"):
            raise InputError("this SciDAC file holds another kind of field than four links a site")
    if stated:
        if len(stated) != 4 or not all(word.isdecimal() and int(word) for word in stated):
            raise InputError(f"the extents {stated} are not four positive numbers")
        extents = tuple(map(int, stated))
    if extents is None:
        raise InputError("this LIME file does not state its extents: give shape")
    sites = math.prod(extents)
    colours, size = SITE_SIZES.get(len(binary) // sites, (0, 0))
    precision = tag("ildg-format", "precision") or tag(site_record, "precision")
    if not colours or {"32": 4, "F": 4, "64": 8, "D": 8}.get(precision, size) != size:
        raise InputError(f"{len(binary)} bytes of links do not fit the extents {extents} and the stated precision")
    reals = layout.numbers(binary, f">f{size}", extents, 8 * colours**2)
    if "scidac-checksum" in records:
        sums = [tag("scidac-checksum", name) for name in ("suma", "sumb")]
        if not all(re.fullmatch("[0-9a-fA-F]+", text) for text in sums):
            raise InputError("the checksum record is damaged")
        layout.check_sums(_checksums(binary, sites), [int(text, 16) for text in sums])
    return layout.from_lexicographic(reals, extents, colours)


def write(links: Tensor, file: IO[bytes]) -> None:
    binary, extents = layout.to_lexicographic(links).astype(">f8").tobytes(), links.shape[1:5]
    sizes = "".join(f"<l{axis}>{extent}</l{axis}>" for axis, extent in zip("xyzt", extents, strict=True))
    suma, sumb = _checksums(memoryview(binary), math.prod(extents))
    prologue = '<?xml version="1.0" encoding="UTF-8"?>'
    description = (
        f'{prologue}<ildgFormat xmlns="http://www.lqcd.org/ildg"><version>1.0</version>'
        f"<field>su{links.shape[-1]}gauge</field><precision>64</precision>{sizes}</ildgFormat>"
    )
    sums = (
        f"{prologue}<scidacChecksum><version>1.0</version><suma>{suma:x}</suma><sumb>{sumb:x}</sumb></scidacChecksum>"
    )
    for name, flags, payload in (
        ("ildg-format", MESSAGE_BEGIN, description.encode()),
        ("ildg-binary-data", 0, binary),
        ("scidac-checksum", MESSAGE_END, sums.encode()),
    ):
        file.writelines([RECORD.pack(MAGIC, 1, flags, len(payload), name.encode()), payload, bytes(-len(payload) % 8)])


def _records(data: memoryview) -> dict[str, memoryview]:
    """The first record of each type."""
    records: dict[str, memoryview] = {}
    position = 0
    while position < len(data):
        if len(data) - position < RECORD.size:
            raise InputError("the file is truncated inside a LIME record's header")
        magic, _, _, length, label = RECORD.unpack_from(data, position)
        name, position = label.split(b"\0")[0].decode("latin-1"), position + RECORD.size
        if magic != MAGIC:
            raise InputError(f"the LIME record at byte {position - RECORD.size} is damaged")
        if length > len(data) - position:
            raise InputError(
                f"the file is truncated: {name!r} needs {length} bytes and {len(data) - position} are left"
            )
        records.setdefault(name, data[position : position + length])
        position += length + -length % 8
    return records


def _checksums(binary: memoryview, sites: int) -> tuple[int, ...]:
    rows = np.frombuffer(binary, f"V{len(binary) // sites}").tolist()
    return layout.rotated_sums(np.fromiter(map(zlib.crc32, rows), np.uint32, sites))
