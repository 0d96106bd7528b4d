"""Right-hand sides in text files, as programs and spreadsheets write them: numbers between blanks, or CSV."""

import csv
import re
from collections.abc import Iterator
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from torchmg.io.text import DIGITS, whole_lines
from torchmg.runtime import limits
from torchmg.runtime.inputs import InputError

REAL = rf"(?:{DIGITS}(?:[ed][-+]?\d+)?|nan|inf(?:inity)?)"
NUMBER = re.compile(rf"[-+]?{REAL}|\(?(?:[-+]?{REAL}(?:\+-|[-+])|[-+]?){REAL}[ij]\)?", re.IGNORECASE | re.ASCII)
PAIR = re.compile(rf"\(\s*([-+]?{REAL})\s*,\s*([-+]?{REAL})\s*\)", re.IGNORECASE)
"""A complex number of Fortran or C++."""
WITH_COMMA = re.compile(r"[-+]?\d+(,\d+)?([ed][-+]?\d+)?", re.IGNORECASE)
THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+")
COMMENT = re.compile(r"(^|\s)(?!#(N/A\b|[A-Z/0]+[!?]))[#%].*")
"""A spreadsheet's errors, such as #DIV/0!, are cells."""
MAX_HEADINGS = 3
"""Lines without a number above the table, such as a title and the columns' names."""
SAMPLE = 1000
"""So many lines are taken to show how many columns a long table has."""
LINE_BYTES, CELL_BYTES = 180, 220
"""The memory that parsing takes beside that for the text, fitted to half a million numbers in one and ten columns."""

Lines = list[tuple[int, str]]


def parse(text: str) -> NDArray:
    """The rows of numbers, real or complex. Comments start with # or %."""
    limits.require(LINE_BYTES * text.count("\n"), "reading it")
    return _table([*_lines(text)])


def check_start(start: str, unknowns: int) -> None:
    """Refuses a file that starts with this text, if it has more rows than right-hand sides of this size can have."""
    most = unknowns + MAX_HEADINGS + 1  # One more line may name the separator.
    if start.count("\n") <= most:
        return
    lines = [*islice(_lines(whole_lines(start)), max(most + 1, SAMPLE))]
    if len(lines) > most and not is_transposed(_table(lines[:SAMPLE]).shape[1], unknowns):
        raise InputError(f"it must have {unknowns} rows, one per unknown, and has more")


def is_transposed(width: int, unknowns: int) -> bool:
    """Whether a table of this width may have a right-hand side in each row. A single column never has."""
    return width == unknowns > 1


def _lines(text: str) -> Iterator[tuple[int, str]]:
    """The lines that hold more than a comment or empty cells, with their numbers."""
    for number, line in enumerate(text.split("\n"), 1):
        line = COMMENT.sub("", line).strip(" ")
        if line.strip(' \t,;"'):
            yield number, line


def _table(lines: Lines) -> NDArray:
    announced = re.fullmatch(r'"?sep=(.)"?', lines[0][1], re.IGNORECASE) if lines else None
    lines = lines[1:] if announced else lines
    if any("(" in line and "," in line for _, line in lines[: MAX_HEADINGS + 1]):
        lines = [(number, PAIR.sub(r"(\1+\2j)", line).replace("++", "+")) for number, line in lines]
    count = next((index for index, (_, line) in enumerate(lines) if not _is_heading(line)), len(lines))
    if count > MAX_HEADINGS or count == len(lines):
        raise InputError("the file holds no numbers" if count == len(lines) else "the text is not a table of numbers")
    names, lines = lines[count - 1][1] if count else None, lines[count:]
    separator = announced[1] if announced else _separator(names, lines)
    width = min(len(_cells(line, separator)) for _, line in (lines[0], lines[-1]))
    limits.require(CELL_BYTES * width * len(lines), "reading it")
    rows = [_cells(line, separator) for _, line in lines]
    if names is not None and separator is not None and not _cells(names, separator)[0]:
        rows = [row[1:] for row in rows]  # The unnamed first column of pandas and R holds the rows' labels.
    return _numbers(rows, lines)


def _is_heading(line: str) -> bool:
    """Words, or pandas' numbers of the columns after an empty cell."""
    cells = [cell.strip() for cell in re.split(r"[,;\t]", line.replace('"', ""))]
    if len(cells) > 1 and not cells[0] and cells[1:] == list(map(str, range(len(cells) - 1))):
        return True
    return not any(
        re.match(r"[-+(]*\.?\d|#[A-Z]", cell) or (NUMBER.match(cell) and NUMBER.fullmatch(cell.split()[0]))
        for cell in cells
    )


def _separator(names: str | None, lines: Lines) -> str | None:
    """None stands for blanks. Commas that separate nothing are decimal commas."""
    bare = [re.sub(r'"[^"]*"', "0", line) for _, line in lines]
    if any(";" in line for line in bare):
        return ";"
    if not any("," in line for line in bare):
        return "\t" if all("\t" in line for line in bare) and not any(" " in line for line in bare) else None
    if not all(WITH_COMMA.fullmatch(word) or THOUSANDS.fullmatch(word) for line in bare for word in line.split()):
        return ","
    # Each word is digits with a comma at most, such as 1,5.
    if names is not None:
        return "," if "," in re.sub(r'"[^"]*"', "", names) else None
    whole = [line for line in bare[:-1] if "," not in line]  # The last line may have been cut short.
    if whole or any(len(line.split()) > 1 or re.search(r",0\d", line) for line in bare):
        return None
    raise InputError(
        f"line {lines[0][0]}: {lines[0][1][:40]!r} may be one number or several. Write decimal points "
        "(1.5 or 1.0,5.0), put blanks or semicolons between the columns, or name the columns in a header"
    )


def _cells(line: str, separator: str | None) -> list[str]:
    if separator is None:
        return [cell.strip('"') for cell in line.split()]
    cells = _unquoted(line, separator) if '"' in line else line.split(separator)
    cells = [cell.strip() for cell in cells]
    while len(cells) > 1 and not cells[-1]:
        cells.pop()
    return cells


def _unquoted(line: str, separator: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except (csv.Error, ValueError) as error:
        raise InputError(f"{line[:40]!r} is not a row of a table ({error})") from None


def _numbers(rows: list[list[str]], lines: Lines) -> NDArray:
    for row, (number, _) in zip(rows, lines, strict=True):
        if len(row) != len(rows[0]):
            counts = f"{len(row)} numbers and the lines before it have {len(rows[0])}"
            raise InputError(f"line {number} has {counts}; is the file truncated?")
    cells = given = [cell for row in rows for cell in row]

    def refuse(index: int, why: str) -> InputError:
        return InputError(f"line {lines[index // len(rows[0])][0]}: {given[index][:40]!r} {why}")

    if commas := [index for index, cell in enumerate(cells) if "," in cell]:
        if any("." in cell for cell in cells) or all(THOUSANDS.fullmatch(cells[index]) for index in commas):
            raise refuse(
                commas[0], "may hold a decimal comma or a separator of thousands; write it with a decimal point alone"
            )
        cells = [cell.replace(",", ".") for cell in cells]
    if (wrong := next((index for index, cell in enumerate(cells) if not NUMBER.fullmatch(cell)), None)) is not None:
        raise refuse(wrong, "is not a number")
    spelt = (
        re.sub(r"i(?!n|t)", "j", " ".join(cells).lower().replace("d", "e").replace("+-", "-"))
        .replace("(", "")
        .replace(")", "")
    )
    return np.array(list(map(complex if "j" in spelt else float, spelt.split()))).reshape(len(rows), -1)
