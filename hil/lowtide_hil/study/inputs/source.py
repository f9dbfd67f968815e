"""A file as rows of text, and the errors and notes that point into it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from lowtide_aggregator.errors import InputError

MAX_BYTES = 128 * 2**20  # Also after unpacking.
MAX_ROWS = 2_000_000
MAX_COLUMNS = 1000
LINES_SHOWN = 5

Row = tuple[int, list[str]]  # A line number and its cells.


class Number(str):
    """A cell that its file stores as a number, so its point is surely a decimal point."""


@dataclass(frozen=True)
class Sheet:
    """One way to read a file: a sheet of a workbook, or text split at one separator."""

    rows: Callable[[], Iterator[Row]]
    name: str | None = None
    separator: str | None = None


@dataclass
class InputFile:
    name: str
    place: str = "line"  # What the file's own program calls a row.
    _findings: dict[str, list[int]] = field(default_factory=dict)

    def error(self, message: str, line: int | None = None) -> InputError:
        where = self.name if line is None else f"{self.name}, {self.place} {line}"
        return InputError(f"{where}: {message}")

    def too_large(self, limit: str) -> InputError:
        return self.error(f"the file is over the limit of {limit}: export less at a time")

    def check_size(self, size_bytes: int) -> None:
        if size_bytes > MAX_BYTES:
            raise self.too_large(f"{MAX_BYTES // 2**20} MiB, unpacked")

    def check_rows(self, rows: int) -> None:
        if rows > MAX_ROWS:
            raise self.too_large(f"{MAX_ROWS:,} rows")

    def note(self, finding: str, *lines: int) -> None:
        """Findings with the same words make one note, which counts their lines."""
        self._findings.setdefault(finding, []).extend(lines)

    @property
    def notes(self) -> list[str]:
        return [f"{self.name}: {what}{self._count(at)}" for what, at in self._findings.items()]

    def _count(self, lines: list[int]) -> str:
        if not lines:
            return ""
        shown = ", ".join(map(str, sorted(lines)[:LINES_SHOWN]))
        more = ", ..." if len(lines) > LINES_SHOWN else ""
        return f": {len(lines)} ({self.place}{'s' if len(lines) > 1 else ''} {shown}{more})"


def quoted(text: str) -> str:
    """A user's text for a message: short, and without control characters."""
    return repr(text if len(text) <= 60 else text[:57] + "...")
