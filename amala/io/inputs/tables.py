"""Tables as people save them, and as they hold them in Python."""

import codecs
import csv
import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from amala._errors import InputError
from amala._feedback import warn
from amala._gaps import PADDING, is_gap, says_gap

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ("cp1252", "mac_roman", "cp850", "cp1250", "cp1251", "cp932", "gbk", "cp949")
_LARGEST = 2**26  # bytes: a million paths


class Row(NamedTuple):
    place: str  # "line 3"
    cells: list[str]
    is_comment: bool = False  # it begins with "#", as a heading or an ID may do too

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


def readings(file: Path) -> list[list[Row]]:
    """The rows under each code page and separator that the file could have. Only its content can tell which."""
    if file.stat().st_size > _LARGEST:
        return []
    return [rows for text in _decodings(file.read_bytes()) for rows in _tables(text)]


def read_columns(file: Path, key: str) -> dict[str, list[str]]:
    """The columns of the table that has one headed `key`. Headings are in lower case, with _ for a space."""
    for rows in readings(file):
        for index, row in enumerate(rows):
            headings = [re.sub("[ -]", "_", cell.lstrip("# ").casefold()) for cell in row.cells]
            if key in headings:
                body = [each for each in rows[index + 1 :] if not each.is_comment and each.cells != row.cells]
                return {heading: [each.cell(column) for each in body] for column, heading in enumerate(headings)}
    raise InputError(f"{file}: has no column headed {key}")


def rows_in_memory(table: Any) -> list[Row] | None:
    """The headings and rows of a data frame, a dict of columns or a list of dicts; None for anything else."""
    if isinstance(table, list | tuple) and table and all(isinstance(record, Mapping) for record in table):
        table = {name: [record.get(name) for record in table] for record in table for name in record}
    if not isinstance(table, Mapping) and not hasattr(table, "columns"):
        return None
    names = list(table if isinstance(table, Mapping) else table.columns)
    if len(names) > 1 and any(isinstance(table[name], set | frozenset) and len(table[name]) > 1 for name in names):
        raise InputError("the columns of a table must be lists, since a set has no order")
    if isinstance(table, Mapping):
        indexes = [table[name].index for name in names if hasattr(table[name], "iloc")]
        if not all(indexes[0].equals(index) for index in indexes[1:]):
            warn("the columns of the table are read in order, though their pandas indexes differ; give a data frame")
    try:
        body = list(zip(*(table[name] for name in names), strict=True))
    except (TypeError, ValueError):
        raise InputError("the columns of a table must be lists of one length") from None
    texts = [["" if is_gap(cell) else str(cell).strip(PADDING) for cell in cells] for cells in body]
    return [Row("its headings", list(map(str, names))), *(Row(f"row {at}", cells) for at, cells in enumerate(texts))]


def _decodings(content: bytes) -> list[str]:
    encodings = [encoding for mark, encoding in _MARKS.items() if content.startswith(mark)][:1]
    if not encodings and b"\0" in content:
        encodings = ["utf-16-le" if content[1::2].count(0) > content[::2].count(0) else "utf-16-be"]
    texts = []
    for encoding in encodings or ["utf-8", *_CODE_PAGES]:
        with suppress(UnicodeDecodeError):
            texts.append(content.decode(encoding))
    return [text for text in dict.fromkeys(texts) if not re.search(r"[\x00-\x08]", text)]


def _tables(text: str) -> list[list[Row]]:
    """The lines taken whole, then cut at each separator that occurs."""
    lines = [line.lstrip("\ufeff") for line in re.split(r"\r\n|\r|\n", text)]
    tables = [[(index, [line]) for index, line in enumerate(lines)]]
    for separator in filter(text.__contains__, ",;\t|"):
        with suppress(csv.Error):
            tables += _records(lines, separator)
    return [
        [
            Row(f"line {index + 1}", [cell.strip(PADDING) for cell in cells], _is_comment(lines[index], cells))
            for index, cells in table
            if lines[index].strip(PADDING + ',;"')
        ]
        for table in tables
    ]


def _records(lines: list[str], separator: str) -> list[list[tuple[int, list[str]]]]:
    """A quoted cell may run over several lines, but a stray quote must not swallow the rows below it."""
    singly = [next(csv.reader([line], delimiter=separator, skipinitialspace=True)) for line in lines]
    reader = csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True, strict=True)
    joined, start, has_whole_lines = [], 0, False
    try:
        for cells in reader:
            joined.append((start, cells))
            spanned = singly[start : reader.line_num]
            has_whole_lines |= len(spanned) > 1 and all(len(each) >= len(cells) for each in spanned)
            start = reader.line_num
    except csv.Error:
        return [list(enumerate(singly))]
    if len(joined) == len(lines):
        return [joined]
    return [list(enumerate(singly)), joined] if has_whole_lines else [joined, list(enumerate(singly))]


def _is_comment(line: str, cells: list[str]) -> bool:
    return line.lstrip(PADDING).startswith("#") and not says_gap(cells[0])
