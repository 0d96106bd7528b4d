"""Markdown tables, and their places in the manual. This needs the standard library alone."""

import math
import re
from collections.abc import Iterable, Sequence
from pathlib import Path


def markdown(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "".join("| " + " | ".join(map(cell, line)) + " |\n" for line in lines)


def publish(name: str, text: str, root: Path) -> list[Path]:
    """Puts the text between `<!-- name -->` and `<!-- end -->`, and gives the pages that have such a place."""
    place = re.compile(f"(?<=<!-- {re.escape(name)} -->\n).*?(?=<!-- end -->)", re.DOTALL)
    changed = []
    for page in [*(root / "docs").rglob("*.md"), *root.glob("README.md")]:
        contents, found = place.subn(lambda _: text, page.read_text("utf-8"), count=1)
        if found:
            page.write_text(contents, "utf-8")
            changed.append(page)
    return changed


def cell(value: object) -> str:
    """A float is a measurement, and gets two digits. Times vary by more than the third, and so do different fields."""
    if isinstance(value, float):
        if not math.isfinite(value):
            return "∞" if value == math.inf else str(value)
        rounded = float(f"{value:.2g}")
        return f"{rounded:,.0f}" if 10 <= abs(rounded) < 1e7 or not rounded else f"{rounded:#.2g}"
    return "" if value is None else str(value)
