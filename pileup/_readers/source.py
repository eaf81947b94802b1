"""From a file's bytes to numbered rows of text cells."""

import csv
import io
import os
import re
import unicodedata
import zipfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from .._core import checks
from .._core.files import PathLike
from .encoding import decoded
from .numerals import looks_numeric

MAX_BYTES = 20_000_000
# In order of precedence: a comma may be a decimal mark, so it comes last.
_DELIMITERS = "\t;| ,"
_COMMENT = re.compile(r"""\s*["']?(#(?!N/A|DIV|NUM|VALUE|REF)|%|//|!)+""")


class Row(NamedTuple):
    number: int  # from 1, as an editor shows it
    text: str
    cells: list[str]
    is_comment: bool = False


@dataclass
class Source:
    """A file's rows that are not empty, and notes on every choice made in reading it."""

    name: str
    rows: list[Row] = field(default_factory=list)
    delimiter: str = ""
    notes: list[str] = field(default_factory=list)

    def error(self, message: str, row: int | None = None) -> ValueError:
        return ValueError(f"{self.name}{f', row {row}' if row else ''}: {message}")

    def find(self, pattern: str) -> int | None:
        """The index of the first row that starts with the pattern."""
        matches = (i for i, row in enumerate(self.rows) if re.match(pattern, row.text, re.I))
        return next(matches, None)

    @property
    def origin(self) -> str:
        return f"{self.name}: {', '.join(self.notes)}"


def open_source(path: PathLike, sheet: str | None = None) -> Source:
    checks.instance("path", path, str | os.PathLike, "the path of a file")
    source = Source(Path(path).name)
    with open(path, "rb") as file:
        content = file.read(MAX_BYTES + 1)
    if len(content) > MAX_BYTES:
        raise source.error(f"the file is larger than the limit of {MAX_BYTES / 1e6:g} MB")
    if content.startswith(b"PK\x03\x04"):
        _read_workbook(source, content, sheet)
    elif content.startswith(b"\xd0\xcf\x11\xe0"):
        raise source.error("this is an old .xls workbook; save it as .xlsx or CSV")
    else:
        try:
            text, encoding = decoded(content)
        except ValueError as error:
            raise source.error(f"{error}; export it as text, CSV or xlsx") from None
        source.notes += [f"{encoding} text"] if encoding != "utf-8" else []
        _read_text(source, text)
    if not source.rows:
        raise source.error("the file is empty")
    return source


def _plain(text: str) -> str:
    """Typographic spaces, digits and minus signs as their plain forms."""
    if text.isascii():
        return text
    text = unicodedata.normalize("NFKC", text)
    return re.sub("[\ufeff\u200b\u200e\u200f]", "", re.sub("[−–]", "-", text))


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [cell.strip('"') for cell in line.split()]
    cells = line.split(delimiter)
    if '"' in line and len(line) < csv.field_size_limit():
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def _read_text(source: Source, text: str) -> None:
    lines = re.split(r"\r*\n|\r", _plain(text))
    data = [line for line in lines if line.strip() and not _COMMENT.match(line)]
    sample = [line[:2000] for line in data[:: len(data) // 300 + 1]]
    scores = {
        delimiter: sum(sum(map(looks_numeric, _cells(line, delimiter))) > 1 for line in sample)
        for delimiter in _DELIMITERS
    }
    source.delimiter = next(d for d in scores if scores[d] >= 0.8 * max(scores.values()))
    for number, line in enumerate(lines, 1):
        comment = _COMMENT.match(line)
        if line.strip(' \t,;|"'):
            cells = _cells(line[comment.end() :] if comment else line, source.delimiter)
            source.rows.append(Row(number, line.strip(), cells, bool(comment)))


def _read_workbook(source: Source, content: bytes, sheet: str | None) -> None:
    import openpyxl

    try:
        unpacked = sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(content)).infolist())
        if unpacked > 2 * MAX_BYTES:
            raise ValueError(f"it unpacks to more than the limit of {2 * MAX_BYTES / 1e6:g} MB")
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        sheets: dict[str, list[Row]] = {}
        for page in book.worksheets:
            page.reset_dimensions()  # some programs write wrong ones
            rows = sheets[page.title] = []
            for number, values in enumerate(page.iter_rows(values_only=True), 1):
                cells = ["" if value is None else _plain(str(value)).strip() for value in values]
                if text := " ".join(cells).strip():
                    rows.append(Row(number, text, cells, bool(_COMMENT.match(text))))
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise
        raise source.error(f"cannot be read as an xlsx workbook: {error}") from error
    if sheet is None:
        filled = [
            title
            for title, rows in sheets.items()
            if any(sum(map(looks_numeric, row.cells)) > 1 for row in rows)
        ]
        if len(filled) > 1:
            raise source.error(f"several sheets hold tables; pass sheet= one of {filled}")
        sheet = (filled or list(sheets))[0]
    checks.choice("sheet", sheet, sheets)
    source.rows = sheets[sheet]
    source.notes.append(f"sheet {sheet!r}")
