"""A row of the report, and the table of them."""

from collections.abc import Sequence
from typing import NamedTuple

HEADER = ("What", "Time", "Compared with", "Its time", "Finding")


class Row(NamedTuple):
    """Something that ran on the device, beside what it is compared with. Times are seconds."""

    name: str
    finding: str
    is_sound: bool = True
    seconds: float | None = None
    reference: str = ""
    reference_seconds: float | None = None

    def cells(self) -> tuple[str, ...]:
        """Return the text under each heading."""
        finding = self.finding if self.is_sound else f"**Failed:** {self.finding}"
        own, theirs = _duration(self.seconds), _duration(self.reference_seconds)
        return self.name, own, self.reference, theirs, finding


def markdown(rows: Sequence[Row]) -> str:
    """Return the rows as a table."""
    lines = [HEADER, ("---",) * len(HEADER), *(row.cells() for row in rows)]
    return "".join(f"| {' | '.join(map(_in_one_cell, cells))} |\n" for cells in lines)


def _in_one_cell(text: str) -> str:
    return " ".join(text.replace("|", "/").split())


def _duration(seconds: float | None) -> str:
    if seconds is None:
        return ""
    return f"{seconds:.1f} s" if seconds >= 1 else f"{1000 * seconds:.2f} ms"
