"""Tables of numbers in text files, as people save them."""

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO

import numpy as np
from numpy.typing import NDArray

from torchmg.runtime import inputs, limits, signals
from torchmg.runtime.inputs import InputError
from torchmg.storage import files

GZIP_MAGIC = b"\x1f\x8b"
MAX_EXPANSION = 200
"""Compressed data may grow by this factor, or to `ALWAYS_ALLOWED` bytes. Real matrices grow by 3 to 30."""
ALWAYS_ALLOWED = 64 * 2**20
COPIES = 9
"""While a text is parsed, it takes about so many times its size in memory."""
FIRST_PIECE, LARGEST_PIECE = 2**16, 2**22
"""The bytes that are read at once."""
DIGITS = r"(?:\d+(?:\.\d*)?|\.\d+)"
"""Digits can match in one way only. Otherwise a long word that is no number would be tried in every way."""
NUMBER = re.compile(rf"[-+]?({DIGITS}(e[-+]?\d+)?|nan|inf(inity)?)", re.IGNORECASE | re.ASCII)


def check_expansion(packed: int, unpacked: int) -> None:
    if unpacked > max(ALWAYS_ALLOWED, MAX_EXPANSION * packed):
        raise InputError(
            f"{limits.in_units(packed)} of the file expand to {limits.in_units(unpacked)}, past the limit of "
            f"{MAX_EXPANSION}×; unpack it first"
        )


def read_text(path: Path, check_start: Callable[[str], object]) -> str:
    """The text of a plain or gzipped file.

    While more is to come, `check_start` gets the text so far each time that it has doubled. It raises if that already
    shows the file to be of no use, so the rest is not unpacked.
    """
    return inputs.decoded(read_bytes(path, COPIES, lambda start: check_start(_decoded_start(bytes(start)))))


def read_bytes(path: Path, copies: int, check_start: Callable[[bytearray], object] = len) -> bytes:
    """As `read_text`, for contents that will take so many times their size in memory."""
    limits.require(copies * path.stat().st_size, "reading it")
    data = bytearray()
    due = FIRST_PIECE
    with _opened(path) as (packed, file):
        while chunk := file.read(min(due - len(data), LARGEST_PIECE)):
            data += chunk
            if file is not packed:
                check_expansion(packed.tell(), len(data))
                limits.require((copies - 1) * len(data), "reading it")
            if len(data) == due:
                check_start(data)
                due *= 2
    return bytes(data)


def read_start(path: Path, size: int) -> str:
    """The text in the first `size` bytes of a plain or gzipped file."""
    return _decoded_start(first_bytes(path, size))


def first_bytes(path: Path, size: int) -> bytes:
    with _opened(path) as (_, file):
        return file.read(size)


def whole_lines(start: str) -> str:
    """The start of a text without its last line, which may be cut short."""
    return start[: start.rfind("\n") + 1]


@contextmanager
def _opened(path: Path) -> Iterator[tuple[IO[bytes], IO[bytes] | gzip.GzipFile]]:
    """The file as it is stored, and its unpacked contents."""
    is_packed = files.head(path).startswith(GZIP_MAGIC)
    try:
        with path.open("rb") as packed, ExitStack() as stack:
            with signals.held():  # Python's buffered reader drops a Ctrl-C that comes while it is being made.
                file = stack.enter_context(gzip.open(packed)) if is_packed else packed
            yield packed, file
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"the gzip data is truncated or damaged ({error})") from None


def _decoded_start(data: bytes) -> str:
    """As `inputs.decoded`, which would take a text that ends within a character for Latin-1."""
    encoding = "utf-16" if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8"
    decoder = codecs.getincrementaldecoder(encoding)()
    with suppress(UnicodeDecodeError):
        decoder.decode(data)
        unfinished, _ = decoder.getstate()
        data = data[: len(data) - len(unfinished)]
    return inputs.decoded(data)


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
            if not NUMBER.fullmatch(word):
                return f"line {number}: {word[:40]!r} is not a number; use a decimal point, and blanks between numbers"
        if words and len(words) != (width := width or len(words)):
            return (
                f"line {number} has {len(words)} numbers and the lines before it have {width}; is the file truncated?"
            )
    return "the text is not a table of numbers"
