"""Harwell-Boeing and Rutherford-Boeing files. SciPy's reader takes only real unsymmetric ones, so this is our own."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from torchmg.io import matrix_contents, text
from torchmg.io.matrix_contents import Contents
from torchmg.runtime.inputs import InputError

if TYPE_CHECKING:
    from scipy.sparse import coo_array

HEADER = re.compile(
    r"^[ \t]*+(?P<lines>\d{1,14}(?:[ \t]++\d{1,14}){3,4})\s*\n"
    r"[ \t]*+(?P<type>[rcipq][usrhz][ae])(?P<sizes>(?:[ \t]++\d{1,14}){3,4})[ \t]*+$",
    re.MULTILINE | re.IGNORECASE | re.ASCII,
)
"""The two lines after the title."""
FORMATS = re.compile(r"\((?:[^()]|\([^()]*+\))*+\)")
FORMAT = re.compile(
    r"\((?:(?P<scale>[-+]?\d{1,2})P,?)?(?P<count>\d{0,4})\(?(?:(?P<gap>\d{1,2})X,)?(?:(?P<inner_scale>[-+]?\d{1,2})P,?)?"
    r"(?P<letter>[IFDG]|E[SN]?)(?P<width>\d{1,3})(?:\.(?P<decimals>\d{1,2}))?(?:E\d)?\)?\)",
    re.ASCII,
)
RIGHT_HAND_SIDES = re.compile(r"\s*+([FM])([A-Z ]{0,2})\s*(\d{1,14})(?:\s+(\d{1,14}))?\s*", re.IGNORECASE | re.ASCII)
BARE_EXPONENT = re.compile(r"(?<=[\d.])(?=[-+])")
"""Fortran leaves out the letter of an exponent that has three digits."""
SYMMETRIES = {"u": "general", "r": "general", "s": "symmetric", "h": "hermitian", "z": "skew-symmetric"}


def is_recognised(start: str) -> bool:
    return HEADER.search(start) is not None


@dataclass(frozen=True)
class Format:
    """A Fortran format such as (1P,4D20.12): so many fields of one width on each line."""

    count: int
    width: int
    decimals: int
    scale: int

    @classmethod
    def of(cls, given: str) -> Format:
        found = FORMAT.fullmatch("".join(given.upper().split()))
        if found is None or not int(found["count"] or 1) or not int(found["width"]):
            raise InputError(f"the format {given[:40]!r} is not like (16I5) or (1P,4E20.12)")
        count = int(found["count"] or 1)
        width = int(found["width"]) + int(found["gap"] or 0)
        if found["letter"] == "I":
            return cls(count, width, 0, 0)
        return cls(count, width, int(found["decimals"] or 0), int(found["scale"] or found["inner_scale"] or 0))

    def lines_for(self, numbers: int) -> int:
        return -(-numbers // self.count)

    def fields(self, lines: list[str]) -> list[str]:
        starts = range(0, self.count * self.width, self.width)
        cells = (line[start : start + self.width].strip() for line in lines for start in starts)
        return [cell for cell in cells if cell]


@dataclass
class Reader:
    """Takes one block of numbers after another from the lines."""

    lines: list[str]
    ends_within_a_line: bool
    position: int = 0
    assumed: list[str] = field(default_factory=list)

    def line(self, name: str) -> str:
        return self._lines(1, name)[0]

    def _lines(self, count: int, name: str) -> list[str]:
        if self.position + count > len(self.lines):
            raise InputError(f"the file is truncated: it ends within its {name}")
        self.position += count
        return self.lines[self.position - count : self.position]

    def _words(self, count: int, format: Format, name: str) -> list[str]:
        """Some programs, SciPy among them, do not keep to their own widths. So these count only where fields touch."""
        lines = self._lines(format.lines_for(count), name)
        words = " ".join(lines).split()
        if len(words) != count or any(word[-1] in "EDed" for word in words):
            words = format.fields(lines)
        if len(words) != count:
            raise InputError(f"the file is truncated or damaged: its {name} are {len(words)} numbers, not {count}")
        if count and self.position == len(self.lines) and self.ends_within_a_line:
            is_filled = len(lines[-1]) >= ((count - 1) % format.count + 1) * format.width
            if not is_filled and (count == 1 or len(words[-1].lstrip("+-")) < len(words[-2].lstrip("+-"))):
                raise InputError(f"the file is truncated: it ends within the last of its {name}")
        return words

    def runs_on(self, count: int, format: Format) -> bool:
        """Whether the line on which the next `count` numbers end holds more."""
        lines = self.lines[self.position : self.position + format.lines_for(count)]
        return len(format.fields(lines)) > count

    def numbers(self, count: int, format: Format, name: str) -> NDArray:
        words = self._words(count, format, name)
        plain = _respelt(words)
        if not all(map(text.NUMBER.fullmatch, plain)):
            wrong = next(word for word, one in zip(words, plain, strict=True) if not text.NUMBER.fullmatch(one))
            raise InputError(f"the file is damaged: {wrong[:40]!r}, among its {name}, is not a number")
        values = np.array(plain, dtype=float)
        if format.scale:  # In reading, it applies only to numbers without an exponent.
            values[np.array(["e" not in word for word in plain], bool)] /= 10.0**format.scale
        if format.decimals and not all("." in word for word in plain):
            values = self._with_points(values, np.array(["." in word for word in plain]), format.decimals, name)
        return values

    def _with_points(self, values: NDArray, has_point: NDArray, decimals: int, name: str) -> NDArray:
        """Fortran takes the last digits of a number without a point for decimals. Writers in C do not mean that."""
        if not values[~has_point].any():
            return values
        if has_point.any():
            self.assumed.append(f"some of its {name} have no decimal point, and were read as whole numbers")
            return values
        self.assumed.append(
            f"its {name} have no decimal point, so as in Fortran their last {decimals} digits follow it"
        )
        return values / 10.0**decimals

    def values(self, count: int, format: Format, is_complex: bool, name: str) -> NDArray:
        return self.numbers(2 * count, format, name).view(complex) if is_complex else self.numbers(count, format, name)

    def columns(self, shape: tuple[int, int], count: int, formats: list[Format], kind: str, name: str) -> coo_array:
        """A matrix in compressed columns. `kind` is the first letter of its type."""
        import scipy.sparse

        matrix_contents.check_shape(*shape, count)
        starts = self.numbers(shape[1] + 1, formats[0], "column pointers")
        lengths = np.diff(starts)
        if starts[0] != 1 or starts[-1] != count + 1 or not ((lengths >= 0) & (lengths == lengths.round())).all():
            raise InputError(f"the file is damaged: its column pointers do not rise from 1 to {count + 1}")
        rows = matrix_contents.indices(self.numbers(count, formats[1], "row indices"), shape[0])
        values = np.ones(count) if kind == "p" else self.values(count, formats[2], kind == "c", name)
        columns = np.arange(shape[1]).repeat(lengths.astype(np.int64))
        return scipy.sparse.coo_array((values, (rows, columns)), shape=shape)


def _respelt(words: list[str]) -> list[str]:
    """With exponents as Python reads them. Old files have a blank for an exponent's plus sign."""
    spelt = "\n".join(words).lower().replace("d", "e").replace("e ", "e+")
    return BARE_EXPONENT.sub("e", spelt).split("\n") if words else []


def parse(content: str) -> Contents:
    header = HEADER.search(content)
    assert header is not None
    kind, structure, assembly = list(header["type"].lower())
    if assembly == "e":
        raise InputError(f"its type {header['type']} is elemental, and only assembled matrices are read; add them up")
    if kind == "q":
        raise InputError(f"its type {header['type']} is a pattern whose values are in another file")
    height, width, count = map(int, header["sizes"].split()[:3])
    symmetry = SYMMETRIES[structure]
    if symmetry != "general" and height != width:
        raise InputError(f"a {symmetry} matrix must be square, and {height} × {width} is not square")
    _, _, _, _, *more = map(int, header["lines"].split())
    has_sources = any(more) and kind != "p"
    reader = Reader([line for line in content[header.end() :].split("\n") if line.strip()], content[-1] != "\n")
    formats = _formats(reader.line("header"), 2 + (kind != "p") + has_sources)
    source_header = reader.line("header") if has_sources else None
    entries = reader.columns((height, width), count, formats, kind, "values")
    sources = None if source_header is None else _sources(reader, source_header, height, formats, kind)
    if is_recognised("\n".join(reader.lines[reader.position :])):
        raise InputError("the file holds several matrices, one after another; give each a file of its own")
    matrix, assumed = matrix_contents.completed(entries, symmetry)
    name = "Harwell-Boeing" if more else "Rutherford-Boeing"
    return Contents(f"{name} {header['type'].upper()}", matrix, sources, (*dict.fromkeys(reader.assumed), *assumed))


def _formats(line: str, needed: int) -> list[Format]:
    found = FORMATS.findall(line[:200])
    if len(found) < needed:
        raise InputError(f"the file is truncated or damaged: its header has {len(found)} formats, not {needed}")
    return [Format.of(given) for given in found[:needed]]


def _sources(reader: Reader, header: str, height: int, formats: list[Format], kind: str) -> NDArray | None:
    """The right-hand sides. Starting guesses and solutions may follow them, and are left."""
    name = "right-hand sides"
    if (found := RIGHT_HAND_SIDES.fullmatch(header[:200])) is None:
        raise InputError(f"the header's line about {name} must be like 'F 1 0', not {header[:40]!r}")
    if not (count := int(found[3])):
        return None
    format = formats[3]
    if found[1].upper() == "M":
        entries = reader.columns((height, count), int(found[4] or 0), [*formats[:2], format], kind, name)
        return matrix_contents.as_columns(entries)
    is_complex = kind == "c"
    if count > 1 and not reader.runs_on(height * (1 + is_complex), format):  # Some programs start each on a new line.
        return np.stack([reader.values(height, format, is_complex, name) for _ in range(count)], axis=1)
    return reader.values(height * count, format, is_complex, name).reshape(count, height).T
