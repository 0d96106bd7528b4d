"""The LIME container, a chain of named records, and the SciDAC records that QIO wraps a lattice field in."""

import re
import reprlib
import struct
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import IO

from numpy.typing import NDArray

from torchmg.io.checksums import check_sums, of_sites
from torchmg.io.parts import site_numbers
from torchmg.runtime.inputs import InputError
from torchmg.split import Split

MAGIC = bytes.fromhex("456789ab")
RECORD = struct.Struct(">4sHHQ128s")
MESSAGE_BEGIN, MESSAGE_END = 0x8000, 0x4000
LATTICE, SITE_RECORD, USER_RECORD = "scidac-private-file-xml", "scidac-private-record-xml", "scidac-record-xml"
BINARY, CHECKSUM = "scidac-binary-data", "scidac-checksum"
USER_FILE, ILDG_FORMAT = "scidac-file-xml", "ildg-format"
DESCRIPTIONS = (LATTICE, USER_FILE, SITE_RECORD, USER_RECORD, ILDG_FORMAT, CHECKSUM)
TAG = re.compile(r"<(\w{1,64})(?:\s[^<>]*)?>([^<]*)(?=<)")


@dataclass(frozen=True)
class Record:
    data: memoryview

    @cached_property
    def tags(self) -> dict[str, str]:
        """The text after the first tag of each name. Real files' XML is often malformed, so it is searched.

        Many fields can share one description, and it is searched once for all of them.
        """
        found: dict[str, str] = {}
        for name, text in TAG.findall(str(self.data, "latin-1")):
            found.setdefault(name, text.strip())
        return found


Records = dict[str, Record]
Message = Sequence[tuple[str, bytes]]


def records(data: memoryview) -> Iterator[tuple[str, memoryview]]:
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


def fields(data: memoryview, kinds: Sequence[str]) -> dict[str, list[Records]]:
    """For each record of these kinds, its "binary", the latest descriptions before it, and the checksum after it."""
    found: dict[str, list[Records]] = {name: [] for name in kinds}
    described: Records = {}
    latest: Records = {}
    for name, payload in records(data):
        record = Record(payload)
        if name in kinds:
            found[name].append(latest := {**described, "binary": record})
        elif name in DESCRIPTIONS:
            latest.setdefault(name, record)
            described |= {} if name == CHECKSUM and "binary" in latest else {name: record}
    return found


def tag(records: Records, record: str, name: str) -> str:
    return records[record].tags.get(name, "") if record in records else ""


def root(records: Records, record: str) -> str:
    """The name of a description's outermost tag."""
    return next(iter(records[record].tags), "") if record in records else ""


def extents_in(words: Sequence[str]) -> tuple[int, ...]:
    if len(words) != 4 or not all(word.isdecimal() and len(word) < 10 and int(word) for word in words):
        raise InputError(f"the extents {reprlib.repr(words)} are not four positive numbers")
    return tuple(map(int, words))


def verify(field: Records, stored: NDArray, split: Split) -> None:
    """The checksum, if there is one, against the sites of its binary record that this rank has."""
    if CHECKSUM in field:
        sums = [tag(field, CHECKSUM, name) for name in ("suma", "sumb")]
        if not all(re.fullmatch("[0-9a-fA-F]{1,16}", text) for text in sums):
            raise InputError("the checksum record is damaged")
        check_sums(checksums(stored, split), [int(text, 16) for text in sums])


def checksums(stored: NDArray, split: Split) -> tuple[int, ...]:
    """SciDAC's two checksums of a field `(t, z, y, x, numbers)`."""
    return of_sites(stored, site_numbers(stored, split), split)


def write(file: IO[bytes], message: Message) -> None:
    for index, (name, payload) in enumerate(message):
        flags = MESSAGE_BEGIN * (index == 0) | MESSAGE_END * (index == len(message) - 1)
        file.writelines([RECORD.pack(MAGIC, 1, flags, len(payload), name.encode()), payload, bytes(-len(payload) % 8)])


def opening(extents: Sequence[int], about: bytes) -> Message:
    """A file's first message."""
    lattice = xml("scidacFile", version="1.1", spacetime=4, dims="".join(f"{n} " for n in extents), volfmt=0)
    return [(LATTICE, lattice), (USER_FILE, about)]


def around(records: Message, sums: Sequence[int], about: bytes, datatype: str, **site: int) -> Message:
    """The message of a field in double precision, whose `records` end with the binary one."""
    date = f"{time.asctime(time.gmtime())} UTC"
    described = xml("scidacRecord", version="1.0", date=date, globaldata=0, datatype=datatype, precision="D", **site)
    checksum = xml("scidacChecksum", version="1.0", suma=f"{sums[0]:x}", sumb=f"{sums[1]:x}")
    return [(SITE_RECORD, described), (USER_RECORD, about), *records, (CHECKSUM, checksum)]


def xml(root: str, **elements: object) -> bytes:
    """An XML record, with the closing NUL by which C programs find its end."""
    inner = "".join(f"<{name}>{value}</{name}>" for name, value in elements.items())
    return f'<?xml version="1.0" encoding="UTF-8"?><{root}>{inner}</{root.split()[0]}>\0'.encode()
