"""Lists and tables of paths: which column holds the images, which the labels, and which rows count."""

import itertools
import os
import re
import unicodedata
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

from amala._errors import InputError
from amala._feedback import some_of, warn
from amala._gaps import PADDING, says_gap
from amala.io.inputs.conventions import IMAGE, LABELS, MASK, OPTIONS, is_contrast, role_in
from amala.io.inputs.naming import folded
from amala.io.inputs.tables import Row, readings
from amala.io.readers.formats import reader_of, split_name

_QUOTES = "\"'\u201c\u201d\u2018\u2019"
_HEADINGS = {IMAGE: "image|scan", LABELS: "label|seg", MASK: "mask"}
_PLAIN_HEADING = re.compile(r"((image|scan|label|mask|file|path|name|folder|subject)s?[ _]?)+", re.IGNORECASE)

Finder = Callable[[str], Path | None]


class Listed(NamedTuple):
    """One column of paths."""

    paths: list[Path | None]  # None for a blank cell
    images: list[Path | None]  # in the same rows, if another column holds them
    other_roles: list[str]  # for which the table has columns of files
    is_headed: bool
    unread: dict[str, str]  # by the role, what to say of a column that seems meant for files but names none
    channels: dict[str, list[Path | None]]  # by heading, if there are several columns of images and they are wanted


class _Reading(NamedTuple):
    listed: Listed
    n_found: int
    fault: str  # follows the table's name
    notes: list[str]


def listed_in_file(file: Path, noun: str, has_channels: bool = False) -> Listed:
    """Relative paths all start from the file's folder, or else from the working folder."""
    return listed_in_rows(readings(file), str(file), [file.parent, Path()], noun, has_channels)


def listed_in_rows(
    tables: list[list[Row]], name: str, folders: list[Path], noun: str, has_channels: bool = False
) -> Listed:
    """Of several readings of one table, that under which most of its files exist is the right one."""
    tried = []
    for find, rows in itertools.product([cache(partial(_find, folder=folder)) for folder in folders], tables):
        if reading := _read(rows, find, noun, has_channels):
            tried.append(reading)
            if not reading.fault and not reading.notes and len(reading.listed.paths) >= max(map(len, tables)) - 1:
                break  # every row but the headings is accounted for
    if not tried:
        raise InputError(f"{name}: is neither an image in a known format nor a list of {noun}s")
    best = max(tried, key=lambda each: (each.n_found, not each.fault, -len(each.fault), -len(each.notes)))
    if best.fault:
        raise InputError(name + best.fault)
    for note in best.notes:
        warn(name + note)
    return best.listed


class _Table(NamedTuple):
    headings: Row
    above: list[Row]  # titles that might be mistyped rows
    body: list[Row]
    comments: list[Row]
    columns: dict[int, list[str]]  # the cells of each column that has a path


def _read(rows: list[Row], find: Finder, noun: str, has_channels: bool) -> _Reading | None:
    if (table := _parts(rows, find)) is None:
        return None
    channels: dict[str, list[str]] = {}
    if has_channels:
        table, channels = _without_further_channels(table, find)
    images, chosen = (_columns_for(role, table.columns, table.headings, find) for role in (IMAGE, noun))
    column = chosen[0]
    image_column = images[0] if len(images) == 1 and images != chosen else None
    needed = column if noun == IMAGE else image_column  # a row without its image is no row
    body = [row for row in table.body if needed is None or not says_gap(row.cell(needed))]
    roles = {each: _role(table.headings.cell(each)) for each in [column, *table.columns]}
    others = {roles[each] for each, cells in table.columns.items() if each != column and any(map(_is_file_name, cells))}
    listed = Listed(
        [find(row.cell(column)) for row in body],
        [] if image_column is None else [find(row.cell(image_column)) for row in body],
        [role for role in (LABELS, MASK) if role in others],
        roles[column] == noun,
        {role: note for role, note in _unread_columns(table, column).items() if role not in others},
        {name: list(map(find, cells)) for name, cells in channels.items()},
    )
    faults = [
        f", {row.place}: no such file or folder: {' '.join(cell[:200].split())}"
        for cells in ([row.cell(column) for row in body], *channels.values())
        for row, cell in zip(body, cells, strict=False)
        if find(cell) is None and not says_gap(cell)
    ]
    if len(chosen) > 1 and all(any(map(find, table.columns.get(each, []))) for each in chosen):
        faults.insert(0, f": has several columns of paths; head one of them '{noun.split()[0]}'")
    n_found = sum(find(cell) is not None for each in {*chosen, *images} for cell in table.columns.get(each, []))
    # With a column of images, the notes were given when those were listed.
    notes = _notes(table, column, noun, find) if image_column is None else []
    return _Reading(listed, n_found, faults[0] if faults else "", notes)


def _without_further_channels(table: _Table, find: Finder) -> tuple[_Table, dict[str, list[str]]]:
    """With one column of images, which has the first that each row names. And those rows' cells, by heading."""
    columns: list[int] = []
    for at, cells in table.columns.items():
        heading = table.headings.cell(at)
        are_images = any(_is_file_name(cell) or (find(cell) and is_contrast(folded(heading))) for cell in cells)
        is_new = not any(_are_same(cells, table.columns[other], find) for other in columns)
        is_new &= any(map(find, cells)) or not any(  # a file's name may stand beside its path
            all(map(str.endswith, others, cells)) for others in table.columns.values() if others is not cells
        )
        columns += [at] * (are_images and is_new and _role(heading) not in (LABELS, MASK))
    names = [table.headings.cell(at) for at in columns]
    if len(columns) < 2 and not any(name and not _PLAIN_HEADING.fullmatch(name) for name in names):
        return table, {}
    if not all(names) or len(set(map(folded, names))) < len(names):
        names = list(map(str, range(len(columns))))

    def merged(row: Row) -> Row:
        cells = ["" if at in columns else row.cell(at) for at in range(max(len(row.cells), columns[0] + 1))]
        cells[columns[0]] = next((row.cell(at) for at in columns if not says_gap(row.cell(at))), "")
        return Row(row.place, cells)

    body = list(map(merged, table.body))
    kept = {at: [row.cell(at) for row in body] for at in table.columns if at not in columns[1:]}
    named = [row for row, own in zip(table.body, body, strict=True) if own.cell(columns[0])]
    channels = {name: [row.cell(at) for row in named] for name, at in zip(names, columns, strict=True)}
    return table._replace(headings=merged(table.headings), body=body, columns=kept), channels


def _parts(rows: list[Row], find: Finder) -> _Table | None:
    def is_path(cell: str) -> bool:
        return _is_file_name(cell) or (not _PLAIN_HEADING.fullmatch(cell) and find(cell) is not None)

    # A "#" begins an ID, and no comment, if every row has one or if the cell is a file's name.
    has_hashes = not any(any(map(is_path, row.cells)) for row in rows if not row.is_comment)
    is_live = [not row.is_comment or bool(find(row.cells[0])) or (has_hashes and len(row.cells) > 1) for row in rows]
    start = next((at for at, row in enumerate(rows) if is_live[at] and any(map(is_path, row.cells))), None)
    if start is None:
        return None
    # A heading such as t1 may well name the folder of the files below it.
    folders = [at for at, cell in enumerate(rows[start].cells) if is_path(cell)]
    if len(rows[start].cells) > 1 and not any(_is_file_name(x) or re.search(r"[/\\]", x) for x in rows[start].cells):
        below = (
            at
            for at in range(start + 1, len(rows))
            if is_live[at] and any(_is_file_name(rows[at].cell(k)) for k in folders)
        )
        if not any(is_path(x) and not _is_file_name(x) for row in rows[start + 1 :] for x in map(row.cell, folders)):
            start = next(below, start)
    body = list(itertools.compress(rows[start:], is_live[start:]))
    columns = {at: [row.cell(at) for row in body] for at in range(max(len(row.cells) for row in body))}
    examples = {at: example for at, cells in columns.items() if (example := next(filter(is_path, cells), ""))}
    top = _heading_row(rows[:start], examples)
    headings = rows[top] if top >= 0 else Row("", [])
    early, above = [], []
    for at, row in enumerate(rows[:start]):
        is_blank = all(says_gap(row.cell(column)) for column in examples)
        is_mistyped = any(_resembles(row.cell(column), example) for column, example in examples.items())
        if row.is_comment or at == top:
            continue
        if (is_blank or is_mistyped) if 0 <= top < at else (top < 0 and is_blank and len(row.cells) == len(columns)):
            early.append(row)
        elif is_mistyped or 0 <= top < at or (top < 0 and not any(map(_is_file_name, examples.values()))):
            above.append(row)
    body = [row for row in early + body if row.cells != headings.cells]
    comments = [row for row, live in zip(rows, is_live, strict=True) if not live]
    return _Table(headings, above, body, comments, {at: columns[at] for at in examples})


def _notes(table: _Table, column: int, noun: str, find: Finder) -> list[str]:
    """All that was passed over and may have been meant."""
    idle = [
        f"column {table.headings.cell(each) or each + 1!r}"
        for each, cells in table.columns.items()
        if _role(table.headings.cell(each)) not in (LABELS, MASK)
        if any(_is_file_name(cell) and find(cell) for cell in cells)
        if not _are_same(cells, table.columns.get(column), find)
    ]
    passed_over = {
        "no image is named there": [row.place for row in table.body if noun == IMAGE and says_gap(row.cell(column))],
        "that names no file or folder, and is taken for a title": [
            f"{row.place} ('{row.cell(column)[:80]}')" for row in table.above
        ],
        "a # begins a comment; put the cell in quotes to keep its row": [
            row.place for row in table.comments if find(row.cell(column))
        ],
        "one column of images is read; head the others 'label' or 'mask' to use them so, or ask for all channels": idle,
    }
    return [f": passed over {some_of(places)}: {why}" for why, places in passed_over.items() if places]


def _unread_columns(table: _Table, column: int) -> dict[str, str]:
    notes = {}
    for at, heading in enumerate(table.headings.cells):
        cells = [row.cell(at) for row in table.body if not says_gap(row.cell(at))]
        if at != column and (role := _role(heading)) in (LABELS, MASK) and (example := _unlike_a_class(cells)):
            notes[role] = (
                f"passed over column {heading!r}: {example[:80]!r} is no file name in a known format; write whole "
                f"names with their extensions, or give the table to {OPTIONS[role]} if they are folders"
            )
    return notes


def _unlike_a_class(cells: list[str]) -> str | None:
    """A cell that seems to stand for a file. Classes and scores are numbers, or plain words that recur."""
    texts = [cell for cell in cells if not re.fullmatch(r"[-+]?[\d.,]+(e[-+]?\d+)?", cell, re.IGNORECASE)]
    are_names = len(set(texts)) == len(texts) and (len(texts) > 2 or any(map(role_in, texts)))
    return next((text for text in texts if are_names or re.search(r"\w[/\\]|\w\.[a-zA-Z]\w{0,4}$", text)), None)


def _heading_row(above: list[Row], examples: dict[int, str]) -> int:
    """Titles may stand above it and units below. It is -1 if there is none."""

    def merit(at: int) -> tuple[int, int, int]:
        row = above[at]
        n_known = sum(bool(_role(row.cell(each)) or _PLAIN_HEADING.fullmatch(row.cell(each))) for each in examples)
        return sum(not says_gap(row.cell(each)) for each in examples), n_known, at

    def could_head(at: int) -> bool:
        row, (n_filled, n_known, _) = above[at], merit(at)
        if any(_resembles(row.cell(column), example) for column, example in examples.items()):
            return False
        if len(row.cells) == 1 and not _is_file_name(examples.get(0, "")):  # it may be a mistyped folder
            return bool(_PLAIN_HEADING.fullmatch(row.cells[0]))
        return n_filled > 0 and (n_known > 0 or not row.is_comment)

    return max(filter(could_head, range(len(above))), key=merit, default=-1)


def _columns_for(noun: str, columns: dict[int, list[str]], headings: Row, find: Finder) -> list[int]:
    """The best, and its equals. One that is plainly headed counts even if all of its cells are blank or wrong."""

    def merit(column: int) -> tuple[bool, ...]:
        cells, heading = columns.get(column, []), headings.cell(column)
        role, exists = _role(heading), any(map(find, cells))
        is_plain = role == noun and _PLAIN_HEADING.fullmatch(heading) is not None
        if noun in (LABELS, MASK):
            return role == noun, exists
        return role not in (LABELS, MASK), exists, is_plain or any(map(_is_file_name, cells)), role == IMAGE

    plain = [at for at, cell in enumerate(headings.cells) if _role(cell) == noun and _PLAIN_HEADING.fullmatch(cell)]
    merits = {column: merit(column) for column in dict.fromkeys([*columns, *plain])}
    first, *equals = (column for column in merits if merits[column] == max(merits.values()))
    if headings.cells:  # a file's name may stand beside its path
        equals = [column for column in equals if not _are_same(columns.get(column), columns.get(first), find)]
    return [first, *equals]


def _are_same(cells: list[str] | None, others: list[str] | None, find: Finder) -> bool:
    first, second = ([path and path.resolve() for path in map(find, each or [])] for each in (cells, others))
    return cells is others or first == second


def _role(heading: str) -> str | None:
    """Labels and masks outrank images, so label_image heads labels."""
    found = [role for role, words in _HEADINGS.items() if re.search(words, heading, re.IGNORECASE)]
    return found[-1] if found else role_in(heading)


def _is_file_name(cell: str) -> bool:
    return reader_of(Path(cell.strip(_QUOTES))) is not None


def _resembles(cell: str, path: str) -> bool:
    """Whether it is more likely a mistyped path than a title."""

    def pattern(text: str) -> str:
        return re.sub(r"\d+", "0", split_name(Path(text))[0].split(".")[0])

    if says_gap(cell) or _PLAIN_HEADING.fullmatch(cell):
        return False
    has_form = re.fullmatch(r"\S*\w[/\\]\S*|\S+\.\w{1,4}", cell) is not None
    return has_form or (bool(path) and pattern(cell.replace("\\", "/")) == pattern(path.replace("\\", "/")))


def _find(cell: str, folder: Path) -> Path | None:
    """The file that a cell names, allowing for quotes, backslashes and either way of composing accents."""
    bare = cell.strip(_QUOTES).strip(PADDING)
    spellings = [] if says_gap(bare) else [cell, bare, bare.replace("\\", "/")]
    names = [(text, unicodedata.normalize("NFC", text), unicodedata.normalize("NFD", text)) for text in spellings]
    paths = (folder / os.path.expanduser(name) for name in dict.fromkeys(itertools.chain(*names)))
    return next(filter(os.path.exists, paths), None)
