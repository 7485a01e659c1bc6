"""Text files that list images: one path a line, or a table from a spreadsheet."""

import codecs
import csv
import itertools
import os
import re
import unicodedata
from contextlib import suppress
from pathlib import Path

from amala._errors import InputError
from amala._feedback import warn
from amala.io.readers.formats import reader_of

Row = tuple[int, list[str]]  # the line's number, and its cells

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ("cp1252", "mac_roman", "cp850", "cp1250", "cp1251", "cp932", "gbk", "cp949")
_PADDING = " \t\u00a0\u200b\ufeff\x1a"
_QUOTES = "\"'\u201c\u201d\u2018\u2019"
_HEADINGS = {"image": "image|scan", "label map": "label|seg", "mask": "mask"}
_PLAIN_HEADING = re.compile(r"((image|scan|label|mask|file|path|name|folder|subject)s?[ _]?)+", re.IGNORECASE)
_LARGEST = 2**26  # bytes: a million paths


def listed_paths(file: Path, noun: str) -> list[Path]:
    """The paths in a list file; relative ones all start from its folder, or else from the working folder.

    A file does not say what its code page and separator are. The reading under which the listed files
    exist is the right one, so nothing is guessed.
    """
    if file.stat().st_size > _LARGEST:
        raise InputError(f"{file}: is neither an image in a known format nor a list of images")
    failures = []
    tables = [rows for text in _decodings(file.read_bytes()) for rows in _tables(text)]
    for folder, rows in itertools.product((file.parent, Path()), tables):
        cells = _column(rows, file, folder, noun)
        paths = [_find(cell, folder) for _, cell in cells]
        if paths and all(paths):
            return list(filter(None, paths))
        missing = [(number, cell) for (number, cell), path in zip(cells, paths, strict=True) if not path]
        if missing:
            failures.append((len(missing) - len(paths), len(missing[0][1]), *missing[0]))
    if not failures:
        raise InputError(f"{file}: is neither an image in a known format nor a list of {noun}s")
    *_, number, cell = min(failures, key=lambda failure: failure[:2])
    cause = f"no such file or folder: {cell[:200]}"
    raise InputError(f"{file}, line {number}: {cause if cell else f'names no {noun}'}")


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
    lines = [
        (number, line.lstrip("\ufeff"))
        for number, line in enumerate(re.split(r"\r\n|\r|\n", text), 1)
        if line.strip(_PADDING + ',;"') and not line.lstrip(_PADDING).startswith("#")
    ]
    tables = [[(number, [line.strip(_PADDING)]) for number, line in lines]]
    for separator in filter(text.__contains__, ",;\t|"):
        split = [
            (number, next(csv.reader([line], delimiter=separator, skipinitialspace=True))) for number, line in lines
        ]
        tables.append([(number, [cell.strip(_PADDING) for cell in cells]) for number, cells in split])
    return tables


def _column(rows: list[Row], file: Path, folder: Path, noun: str) -> list[tuple[int, str]]:
    """The cells of the column of paths, with their line numbers, less the titles and headings above them."""

    def is_file_name(cell: str) -> bool:
        return reader_of(Path(cell.strip(_QUOTES))) is not None

    def is_folder(cell: str) -> bool:
        return not _PLAIN_HEADING.fullmatch(cell) and _find(cell, folder) is not None

    def is_any_path(cell: str) -> bool:
        return is_file_name(cell) or is_folder(cell)

    start = next((index for index, (_, cells) in enumerate(rows) if any(map(is_any_path, cells))), None)
    if start is None:
        return []
    first = rows[start][1]
    columns = [index for index, cell in enumerate(first) if is_file_name(cell)]
    are_folders = not columns
    columns = columns or [index for index, cell in enumerate(first) if is_folder(cell)]
    headings = rows[start - 1][1] if start else []
    named = [index for index in _headed(headings, noun) if index in columns]
    if len(columns) > 1 and len(named) != 1:
        if not all(_find(first[index], folder) for index in columns):
            return []  # cut at the wrong separator
        raise InputError(f"{file}: has several columns of paths; head one of them '{noun.split()[0]}'")
    column = (named or columns)[0]
    if are_folders and len(headings) == 1 and not _PLAIN_HEADING.fullmatch(headings[0]):
        warn(f"{file}: '{headings[0]}' names no file or folder, and is taken for a title")
    return [(number, cells[column] if column < len(cells) else "") for number, cells in rows[start:]]


def _headed(headings: list[str], noun: str) -> list[int]:
    """The columns whose heading speaks of the noun. "label_image" heads labels, not images."""

    def subject(heading: str) -> str | None:
        found = [each for each, words in _HEADINGS.items() if re.search(words, heading, re.IGNORECASE)]
        return found[-1] if found else None

    return [index for index, heading in enumerate(headings) if subject(heading) == noun]


def _find(cell: str, folder: Path) -> Path | None:
    """The file that a cell names, allowing for quotes, backslashes and either way of composing accents."""
    bare = cell.strip(_QUOTES).strip(_PADDING)
    for spelling in filter(None, (cell, bare, bare.replace("\\", "/"))):
        for name in (
            spelling,
            unicodedata.normalize("NFC", spelling),
            unicodedata.normalize("NFD", spelling),
        ):
            path = folder / os.path.expanduser(name)
            if os.path.exists(path):
                return path
    return None
