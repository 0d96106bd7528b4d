"""Tables of numbers in text files, as people save them."""

import gzip
import io
import re
import zlib
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from torchmg.runtime import inputs, limits
from torchmg.runtime.inputs import InputError
from torchmg.storage import files

GZIP_MAGIC = b"\x1f\x8b"
MAX_EXPANSION = 200
"""Compressed data may grow by this factor, or to `ALWAYS_ALLOWED` bytes. Real matrices grow by 3 to 30."""
ALWAYS_ALLOWED = 64 * 2**20
COPIES = 9
"""While a text is parsed, it takes about so many times its size in memory."""


def check_expansion(packed: int, unpacked: int) -> None:
    if unpacked > max(ALWAYS_ALLOWED, MAX_EXPANSION * packed):
        raise InputError(
            f"{limits.in_units(packed)} of the file expand to {limits.in_units(unpacked)}, past the limit of "
            f"{MAX_EXPANSION}×; unpack it first"
        )


def read_text(path: Path, size: int | None = None) -> str:
    """The text of a plain or gzipped file, or of its first `size` bytes."""
    limits.require(COPIES * (size or path.stat().st_size), "reading it")
    if not files.head(path).startswith(GZIP_MAGIC):
        return inputs.decoded(path.read_bytes() if size is None else files.head(path, size))
    data = bytearray()
    try:
        with path.open("rb") as packed, gzip.open(packed) as file:
            while (size is None or not data) and (chunk := file.read(size or 2**22)):
                data += chunk
                check_expansion(packed.tell(), len(data))
                limits.require((COPIES - 1) * len(data), "reading it")
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"the gzip data is truncated or damaged ({error})") from None
    return inputs.decoded(bytes(data))


def table(text: str, first_line: int = 1, rows: int | None = None) -> NDArray:
    """Rows of equally many numbers, between blanks. Comments start with % or #; exponents may be Fortran's D."""
    text = re.sub(r"[%#].*", "", text) if "%" in text or "#" in text else text
    if not text.strip():
        return np.zeros((0, 0))
    text = text.replace("D", "e").replace("d", "e")
    if rows is not None:
        text = "\n".join([line for line in text.split("\n") if line.strip()][:rows])
    try:
        return np.loadtxt(io.StringIO(text), ndmin=2, comments=None)
    except ValueError:
        raise InputError(_first_fault(text, first_line)) from None


def _first_fault(text: str, first_line: int) -> str:
    width = None
    for number, words in enumerate(map(str.split, text.split("\n")), first_line):
        for word in words:
            if not re.fullmatch(
                r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|nan|inf(inity)?)", word, re.IGNORECASE | re.ASCII
            ):
                return f"line {number}: {word[:40]!r} is not a number; use a decimal point, and blanks between numbers"
        if words and len(words) != (width := width or len(words)):
            return (
                f"line {number} has {len(words)} numbers and the lines before it have {width}; is the file truncated?"
            )
    return "the text is not a table of numbers"
