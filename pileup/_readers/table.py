"""Finding the block of numbers in a file, and the headings over it."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._core import checks
from .._core.checks import Floats
from .numerals import looks_numeric, parse, possible_marks
from .source import Row, Source

Column = int | str
_HEADING = re.compile(r"energ|ev\b|time|threshold|channel", re.I)


@dataclass
class Table:
    """The numeric columns of a file. Missing values are NaN."""

    source: Source
    values: Floats
    places: list[str]  # "row 12" for each row of values, for error messages
    positions: list[int]  # of each column in the file, from 0
    headings: list[str]  # empty where there is none
    header: str  # the whole line or lines, also where they cannot be matched to columns
    preamble: list[Row]
    lying: bool = False  # the file has rows where columns are usual

    def error(self, index: int, message: str) -> ValueError:
        return ValueError(f"{self.source.name}, {self.places[index]}: {message}")

    def matching(self, pattern: str) -> list[int]:
        return [i for i, text in enumerate(self.headings) if re.search(pattern, text, re.I)]

    def heading(self, column: int) -> str:
        return self.headings[column] or self.header

    def chosen(self, columns: Sequence[Column], sizes: tuple[int, ...]) -> list[int]:
        """The columns that a caller names by heading, or by position from 0."""
        if not isinstance(columns, list | tuple) or len(columns) not in sizes:
            wanted = f"{' or '.join(map(str, sizes))} headings or positions"
            raise checks.refuse("columns", columns, wanted)
        known: dict[Column, int] = {position: i for i, position in enumerate(self.positions)}
        known |= {text.lower(): i for i, text in enumerate(self.headings) if text}
        keys = [column.strip().lower() if isinstance(column, str) else column for column in columns]
        if not all(isinstance(key, int | str) and key in known for key in keys):
            raise self.source.error(f"columns is {columns!r}, but the file has {self.listing()}")
        return [known[key] for key in keys]

    def listing(self) -> str:
        pairs = zip(self.positions[:12], self.headings, strict=False)
        return ", ".join(
            f"{position} {text!r}" if text else str(position) for position, text in pairs
        )

    def finite(self, column: int, what: str) -> Floats:
        bad = np.flatnonzero(~np.isfinite(self.values[:, column]))
        if bad.size:
            raise self.error(bad[0], f"the {what} is missing, NaN or infinite")
        return self.values[:, column]

    def keep(self, rows: Sequence[int] | np.ndarray) -> None:
        self.values, self.places = self.values[rows], [self.places[i] for i in rows]

    def sort_by(self, column: int, what: str) -> None:
        order = np.argsort(self.finite(column, what), kind="stable")
        if (np.diff(order) < 0).any():
            self.source.notes.append(f"sorted by {what}")
        self.keep(order)
        twice = np.flatnonzero(np.diff(self.values[:, column]) == 0)
        if twice.size:
            value, first = self.values[twice[0], column], self.places[twice[0]]
            raise self.error(twice[0] + 1, f"the {what} {value:g} is in {first} too")


def find_table(source: Source, decimal: str | None, rows: list[Row] | None = None) -> Table:
    """The table among `rows`, by default all. Titles, footers and comments are passed over."""
    rows = source.rows if rows is None else rows
    live = [row for row in rows if not row.is_comment]
    numeric = [tuple(i for i, cell in enumerate(row.cells) if looks_numeric(cell)) for row in live]
    if not any(numeric):
        raise source.error("found no table of numbers")
    layouts = Counter(filter(None, numeric))
    positions = list(max(layouts, key=lambda layout: (layouts[layout] * len(layout), len(layout))))
    complete = [i for i, found in enumerate(numeric) if set(positions) <= set(found)]
    decimal = _decimal_mark(source, [live[i] for i in complete], positions, decimal)

    def cells(row: Row) -> list[str]:
        return [row.cells[i] if i < len(row.cells) else "" for i in positions]

    def is_data(index: int) -> bool:
        """Also a damaged row at either end, which must not pass for a title or footer."""
        row, width = live[index], len(live[complete[0]].cells)
        key, *others = cells(row)
        if not looks_numeric(key):
            damaged = parse(key, decimal) is not None or re.search(r"\d", key)
            return bool(damaged and others and all(map(looks_numeric, others)))
        is_title = index < complete[0] and len(row.cells) == 1
        readable = all(parse(cell, decimal) is not None for cell in cells(row))
        return not is_title and (readable or len(row.cells) == width)

    first, last = complete[0], complete[-1]
    for index in range(first, min(first + 10, last)):  # numbers in a title, above the headings
        if not numeric[index] and _HEADING.search(live[index].text) and index - first <= 3:
            heads_more = first > 0 and live[first - 1].text == live[index].text
            first = first if heads_more else next(i for i in complete if i > index)
            break
    while first > 0 and is_data(first - 1):
        first -= 1
    while last + 1 < len(live) and is_data(last + 1):
        last += 1
    preamble = [row for row in rows if row.number < live[first].number]
    repeated = {row.text for row in preamble[-2:]}
    block = [row for row in live[first : last + 1] if row.text not in repeated]
    values = np.empty((len(block), len(positions)))
    for index, row in enumerate(block):
        numbers = [parse(cell, decimal) for cell in cells(row)]
        if None in numbers:
            text = cells(row)[numbers.index(None)][:40]
            raise source.error(f"{text!r} is not a number (decimal mark {decimal!r})", row.number)
        values[index] = numbers
    _check_extra_cells(source, block, positions)

    headings, header = _headings(source, preamble, positions)
    if len(block) == 2 and len(positions) > 3 and not any(headings):
        labels = [" ".join(row.cells[: positions[0]]) for row in block]
        places = [f"column {position + 1}" for position in positions]
        return Table(source, values.T, places, [0, 1], labels, " ".join(labels), preamble, True)
    places = [f"row {row.number}" for row in block]
    return Table(source, values, places, positions, headings, header, preamble)


def _check_extra_cells(source: Source, block: list[Row], positions: list[int]) -> None:
    """An unquoted 1,234 or 1 234 splits into one cell more, and would read as 1."""
    if source.delimiter in (",", " "):
        widths = [sum(map(looks_numeric, row.cells[positions[0] :])) for row in block]
        if max(widths) > len(positions):
            row = block[widths.index(max(widths))]
            message = f"{max(widths)} numbers where other rows have {len(positions)}"
            raise source.error(f"{message}; is a number split at its thousands?", row.number)


def _decimal_mark(source: Source, rows: list[Row], positions: list[int], given: str | None) -> str:
    if given is not None:
        checks.choice("decimal", given, (".", ","))
        return given
    cells = [(row.number, row.cells[i]) for row in rows for i in positions]
    marked = [(number, cell) for number, cell in cells if "," in cell or "." in cell]
    votes = Counter(possible_marks(cell) for _, cell in marked)
    mark = "," if votes[","] > votes["."] else "."
    if marked and not votes[","] + votes["."]:  # all look like 1,234 or 1.234
        number, cell = marked[0]
        mark = "," if "," in cell else "."
        if (mark == ",") != (source.delimiter == ";"):
            message = f"{cell!r} may have a decimal mark or grouped thousands"
            raise source.error(f"{message}; pass decimal='.' or decimal=','", number)
    if mark == ",":
        source.notes.append("decimal commas")
    return mark


def _headings(source: Source, preamble: list[Row], positions: list[int]) -> tuple[list[str], str]:
    """Each column's heading, joined with the unit under it if that has its own row."""
    worded = [row for row in preamble if re.search(r"[^\W\d_]", row.text)][-2:]
    headings = [""] * len(positions)
    for row in reversed(worded):
        cells = _words(row, positions[-1] + 1) if source.delimiter == " " else row.cells
        found = [cells[i] if i < len(cells) else "" for i in positions]
        if sum(map(bool, found)) < min(2, len(found)) or any(map(looks_numeric, found)):
            break
        headings = [
            f"{above} {below}".strip() for above, below in zip(found, headings, strict=True)
        ]
        if not all(
            re.fullmatch(r"[(\[].*[)\]]|\S{0,3}|\S*/\S*|counts|cps", c, re.I) for c in found
        ):
            break  # these were names, not units
    return headings, worded[-1].text if worded else ""


def _words(row: Row, wanted: int) -> list[str]:
    """Split a line of headings where the columns are parted by spaces."""
    text = row.text.lstrip("#%/! ")
    with_units = re.findall(r"[^\s(\[]*(?:\s*[(\[][^)\]]*[)\]]\S*)+|\S+", text)
    for words in re.split(r"\s*[:|;,]\s+|\s{2,}", text), with_units, text.split():
        if len(words) == wanted:
            return [word.strip() for word in words]
    return []
