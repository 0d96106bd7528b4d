"""ILDG and SciDAC files: a chain of LIME records."""

import math
import re
import struct
import time
import zlib
from collections.abc import Iterator
from functools import partial
from typing import IO

import numpy as np
from torch import Tensor

from torchmg.inputs import InputError
from torchmg.io.gauge import layout
from torchmg.lattice import groups

MAGIC = bytes.fromhex("456789ab")
RECORD = struct.Struct(">4sHHQ128s")
MESSAGE_BEGIN, MESSAGE_END = 0x8000, 0x4000
BINARY = ("ildg-binary-data", "scidac-binary-data")
CHECKSUM, SITE_RECORD = "scidac-checksum", "scidac-private-record-xml"
LINKS = ((1, 1), (2, 2), (3, 3), (2, 3), (1, 2))
"""The stored rows and the colours that a link may have."""

Records = dict[str, memoryview]


def read(data: bytes, extents: tuple[int, ...] | None, index: int | None) -> Tensor:
    fields = _fields(memoryview(data))
    records = fields[layout.chosen(index, len(fields))]
    binary, tag = records["binary"], partial(_tag, records)
    if "ildg-format" in records:
        stated = [tag("ildg-format", name) for name in ("lx", "ly", "lz", "lt")]
    else:
        stated = tag("scidac-private-file-xml", "dims").split()
    if stated:
        if len(stated) != 4 or not all(word.isdecimal() and int(word) for word in stated):
            raise InputError(f"the extents {stated} are not four positive numbers")
        extents = tuple(map(int, stated))
    if extents is None:
        raise InputError("this LIME file does not state its extents: give shape")
    sites = math.prod(extents)
    precision = tag("ildg-format", "precision") or tag(SITE_RECORD, "precision")
    sizes = {"32": (4,), "F": (4,), "64": (8,), "D": (8,)}.get(precision, (4, 8))
    # The bytes of a site tell the rest, except that one row of SU(2) is as long as other links, and must be announced.
    announced = tag("ildg-format", "rows")
    shapes = [shape for shape in LINKS if (str(shape[0]) == announced if announced else shape != (1, 2))]
    named = re.match(r"s?u(\d)", tag("ildg-format", "field")) if announced else None
    fitting = [
        (*shape, size) for shape in shapes for size in sizes if 8 * math.prod(shape) * size == len(binary) // sites
    ]
    if not (fitting := [choice for choice in fitting if not named or choice[1] == int(named[1])]):
        raise InputError(f"{len(binary)} bytes of links do not fit the extents {extents} and the stated precision")
    rows, colours, size = fitting[0]
    reals = layout.numbers(binary, f">f{size}", extents, 8 * rows * colours)
    if CHECKSUM in records:
        sums = [tag(CHECKSUM, name) for name in ("suma", "sumb")]
        if not all(re.fullmatch("[0-9a-fA-F]+", text) for text in sums):
            raise InputError("the checksum record is damaged")
        layout.check_sums(_checksums(binary, sites), [int(text, 16) for text in sums])
    links = layout.from_lexicographic(reals, extents, colours)
    return links if rows == colours else groups.complete(links)


def write(links: Tensor, file: IO[bytes]) -> None:
    """Two messages, as QIO writes them: Chroma, MILC and PyQUDA need the SciDAC records, and Grid the ILDG ones."""
    binary, extents, colours = layout.to_lexicographic(links).astype(">f8").tobytes(), links.shape[1:5], links.shape[-1]
    suma, sumb = _checksums(memoryview(binary), math.prod(extents))
    lattice = _xml("scidacFile", version="1.1", spacetime=4, dims="".join(f"{n} " for n in extents), volfmt=0)
    site = _xml(
        "scidacRecord", version="1.0", date=f"{time.asctime(time.gmtime())} UTC", globaldata=0,
        datatype=f"QDP_D{colours}_ColorMatrix", precision="D", colors=colours, spins=1, typesize=16 * colours**2,
        datacount=4,
    )  # fmt: skip
    sizes = {f"l{axis}": extent for axis, extent in zip("xyzt", extents, strict=True)}
    ildg = _xml(
        'ildgFormat xmlns="http://www.lqcd.org/ildg"', version="1.0", field=f"su{colours}gauge", precision=64, **sizes
    )
    for name, flags, payload in (
        ("scidac-private-file-xml", MESSAGE_BEGIN, lattice),
        ("scidac-file-xml", MESSAGE_END, _xml("info", creator="torchmg")),
        (SITE_RECORD, MESSAGE_BEGIN, site),
        ("scidac-record-xml", 0, _xml("info", content="gauge field")),
        ("ildg-format", 0, ildg),
        ("ildg-data-lfn", 0, f"lfn://torchmg/{suma:08x}{sumb:08x}\0".encode()),
        ("ildg-binary-data", 0, binary),
        (CHECKSUM, MESSAGE_END, _xml("scidacChecksum", version="1.0", suma=f"{suma:x}", sumb=f"{sumb:x}")),
    ):
        file.writelines([RECORD.pack(MAGIC, 1, flags, len(payload), name.encode()), payload, bytes(-len(payload) % 8)])


def _xml(root: str, **elements: object) -> bytes:
    """With the closing NUL by which C programs find the end."""
    inner = "".join(f"<{name}>{value}</{name}>" for name, value in elements.items())
    return f'<?xml version="1.0" encoding="UTF-8"?><{root}>{inner}</{root.split()[0]}>\0'.encode()


def _tag(records: Records, record: str, name: str) -> str:
    """Real files' XML is often malformed, so it is searched rather than parsed."""
    found = re.search(rf"<{name}>([^<]*)<", bytes(records.get(record, b"")).decode("latin-1"))
    return found[1].strip() if found else ""


def _fields(data: memoryview) -> list[Records]:
    """For each gauge field its "binary" record, the latest descriptions before that, and the checksum that follows."""
    found: dict[str, list[Records]] = {name: [] for name in BINARY}
    described: Records = {}
    latest: Records = {}
    for name, payload in _records(data):
        if name in BINARY:
            found[name].append(latest := {**described, "binary": payload})
        else:
            latest.setdefault(name, payload)
            described |= {} if name == CHECKSUM and "binary" in latest else {name: payload}
    scidac = [field for field in found["scidac-binary-data"] if _tag(field, SITE_RECORD, "datacount") in ("", "4")]
    if fields := found["ildg-binary-data"] or scidac:
        return fields
    if latest.get("binary") is not None:
        raise InputError("this SciDAC file holds another kind of field than four links a site")
    raise InputError("the file has no ildg-binary-data or scidac-binary-data record; it may be truncated")


def _records(data: memoryview) -> Iterator[tuple[str, memoryview]]:
    position = 0
    while position < len(data):
        if len(data) - position < RECORD.size:
            if bytes(data[position:]).isspace():  # A transfer or an editor has added a line end.
                return
            raise InputError("the file is truncated inside a LIME record's header")
        magic, _, _, length, label = RECORD.unpack_from(data, position)
        name, position = label.split(b"\0")[0].decode("latin-1"), position + RECORD.size
        if magic != MAGIC:
            raise InputError(f"the LIME record at byte {position - RECORD.size} is damaged")
        if length > len(data) - position:
            raise InputError(
                f"the file is truncated: {name!r} needs {length} bytes and {len(data) - position} are left"
            )
        yield name, data[position : position + length]
        position += length + -length % 8


def _checksums(binary: memoryview, sites: int) -> tuple[int, ...]:
    rows = np.frombuffer(binary, f"V{len(binary) // sites}").tolist()
    return layout.rotated_sums(np.fromiter(map(zlib.crc32, rows), np.uint32, sites))
