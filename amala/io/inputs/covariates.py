"""What is known of each subject besides its image, from a table as people save it."""

import itertools
import os
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from amala._arrays import Arrays
from amala._errors import InputError, reading
from amala._feedback import some_of, warn
from amala._gaps import says_gap
from amala.io.inputs.cells import as_classes, as_values, has_decimal_comma
from amala.io.inputs.findings import counted
from amala.io.inputs.naming import folded
from amala.io.inputs.row_names import Naming, namings_by
from amala.io.inputs.sources import Source
from amala.io.inputs.tables import Row, readings, rows_in_memory

Table = Any  # the path of a CSV or TSV file, a data frame, a dict of columns or a list of dicts
MOST_NAMED = 10


@dataclass(frozen=True)
class Covariates:
    """A value of each variable for each image."""

    origin: str  # what messages call the table
    places: list[str]  # of each image's row; images of one subject may share theirs
    columns: Arrays  # floats or text
    levels: dict[str, list[str]]  # in their order, where a data frame gave one

    def of(self, images: np.ndarray) -> "Covariates":
        columns = {name: column[images] for name, column in self.columns.items()}
        return replace(self, places=np.array(self.places)[images].tolist(), columns=columns)


class _Sheet(NamedTuple):
    headings: Row
    body: list[Row]
    columns: dict[str, int]  # of the variables
    namings: list[Naming]  # by the other columns, the best first


def read_covariates(
    table: Table, sources: Sequence[Source], variables: Sequence[str], classes: Collection[str] = ()
) -> Covariates:
    """The columns headed by `variables`, for these images. Those in `classes` need not be numbers or plain words."""
    origin, tables = _readings(table)
    sheets: list[_Sheet] = []
    for lines in tables:
        sheets += _sheets(lines, sources, variables)
        if any(sheet.namings and all(sheet.namings[0].rows) for sheet in sheets):
            break  # every image has its row
    if not sheets:
        raise InputError(f"{origin}: {_lack_of_columns(tables, variables)}")
    sheet = max(sheets, key=lambda each: (each.namings[0].merit if each.namings else (0, False, 0), len(each.body)))
    rows = _rows_of_images(origin, sheet, sources)
    _check_rows(origin, sheet, rows, sources)
    places, is_file = [f"{origin}, {row.place}" for row in rows], isinstance(table, str | os.PathLike)
    among_commas = any(has_decimal_comma(cell) for row in sheet.body for cell in row.cells)
    columns, levels = {}, {}
    for name, at in sheet.columns.items():
        cells = [row.cell(at) for row in rows]
        if order := _categories(table, sheet.headings.cell(at)):
            columns[name], levels[name] = as_classes(cells), order
            continue
        try:
            columns[name] = as_values(cells, places, name, among_commas if is_file else None)
        except InputError:
            if name not in classes:
                raise
            columns[name] = as_classes(cells)
    return Covariates(origin, [row.place for row in rows], columns, levels)


def _readings(table: Table) -> tuple[str, list[list[Row]]]:
    if isinstance(table, str | os.PathLike):
        with reading(table):
            tables = readings(Path(table).expanduser())
        if not any(tables):
            raise InputError(f"{table}: is empty, over 64 MB, or no table of text; save a spreadsheet as CSV")
        return os.fspath(table), tables
    if hasattr(table, "reset_index") and hasattr(table, "columns") and _has_names_in_index(table):
        table = table.reset_index()
    if (rows := rows_in_memory(table)) is None:
        kinds = "the path of a CSV file, a data frame, a dict of columns or a list of dicts"
        raise InputError(f"covariates must be {kinds}, not {type(table).__name__}")
    return "covariates", [rows]


def _has_names_in_index(frame: Any) -> bool:
    return (frame.index.name is not None or frame.index.dtype.kind == "O") and frame.index.name not in frame.columns


def _categories(table: Table, heading: str) -> list[str]:
    """Those of a categorical column of pandas, which may look like numbers."""
    column = table.get(heading) if hasattr(table, "get") else None
    return as_classes(list(map(str, getattr(getattr(column, "dtype", None), "categories", [])))).tolist()


def _plain(heading: str) -> str:
    return re.sub(r"[\s_-]+", "_", folded(heading).lstrip("# "))


def _headed(row: Row, name: str) -> list[int]:
    """The columns with that very heading, or else with one that differs in case and spaces."""
    exact = [at for at, cell in enumerate(row.cells) if cell == name]
    return exact or [at for at, cell in enumerate(row.cells) if _plain(cell) == _plain(name)]


def _sheets(rows: list[Row], sources: Sequence[Source], variables: Sequence[str]) -> Iterator[_Sheet]:
    """One for each row that could be the headings, since a title may name the variables too."""
    plain = set(map(_plain, variables))
    tops = [top for top, row in enumerate(rows) if plain.issubset(map(_plain, row.cells))]
    tops = [next(same) for _, same in itertools.groupby(tops, key=lambda top: rows[top].cells)]  # once a page
    for top, end in itertools.pairwise([*tops, len(rows)]):
        headings = rows[top]
        body = [row for row in rows[top + 1 : end] if not row.is_comment and row.cells != headings.cells]
        columns = {name: _headed(headings, name)[0] for name in variables}
        others = [
            (heading.lstrip("# "), [row.cell(at) for row in body])
            for at, heading in enumerate(headings.cells)
            if at not in columns.values()
        ]
        yield _Sheet(headings, body, columns, namings_by(others, sources))


def _lack_of_columns(tables: list[list[Row]], variables: Sequence[str]) -> str:
    def merit(row: Row) -> tuple[int, int]:
        return sum(bool(_headed(row, name)) for name in variables), sum(cell[:1].isalpha() for cell in row.cells)

    headings = max((row for rows in tables for row in rows[:50]), key=merit)
    lacking = some_of([repr(name) for name in variables if not _headed(headings, name)], MOST_NAMED)
    found = some_of([repr(cell[:40]) for cell in headings.cells if cell], 2 * MOST_NAMED)
    return f"has no column {lacking}, which the formula names; its headings seem to be {found}"


def _rows_of_images(origin: str, sheet: _Sheet, sources: Sequence[Source]) -> list[Row]:
    best, body = next(iter(sheet.namings), None), sheet.body
    if not any(source.image.has_own_name for source in sources) and not (best and all(best.rows)):
        if len(body) != len(sources):
            counts = f"{counted(len(body), 'row')} for {counted(len(sources), 'image')}"
            raise InputError(f"{origin}: has {counts}; arrays have no names, so they take the rows in order")
        return body
    if best is None or not any(best.rows):
        example = f"head one 'name', with cells such as {sources[0].name!r}"
        raise InputError(f"{origin}: no column names the images; {example}")
    for other in sheet.namings[1:]:
        if other.contradicts(best):
            both = f"{best.heading!r} and {other.heading!r}"
            raise InputError(f"{origin}: columns {both} both name the images, in different rows; remove one")
    if lacking := [source.name for source, own in zip(sources, best.rows, strict=True) if not own]:
        names = some_of(lacking, MOST_NAMED)
        raise InputError(f"{origin}: column {best.heading!r} has no row for {names}; add it, or leave the image out")
    for source, own in zip(sources, best.rows, strict=True):
        if len(own) > 1:
            places = some_of(body[row].place for row in own)
            raise InputError(f"{origin}: {source.name} has several rows ({places}); keep one")
    chosen = [own[0] for own in best.rows]
    if best.guessed:
        pairs = some_of(f"{sources[index].name} with {body[chosen[index]].place}" for index in best.guessed)
        warn(f"{origin}: paired {pairs}, though the names in column {best.heading!r} differ from the images'")
    if idle := sorted(set(range(len(body))) - set(chosen)):
        warn(f"{origin}: passed over {some_of(body[row].place for row in idle)}: none of the images is named there")
    return [body[row] for row in chosen]


def _check_rows(origin: str, sheet: _Sheet, rows: list[Row], sources: Sequence[Source]) -> None:
    width, narrowest = len(sheet.headings.cells), min(len(row.cells) for row in rows)
    for row in rows:  # such a row's values may stand under the wrong headings
        if any(row.cells[width:]) or len(row.cells) > max(width, narrowest):
            counts = f"has {len(row.cells)} cells under {width} headings"
            raise InputError(f"{origin}, {row.place}: {counts}; put a cell that holds the separator in quotes")
    for name, at in sheet.columns.items():
        if len(_headed(sheet.headings, name)) > 1:
            raise InputError(f"{origin}: has several columns headed {name!r}; keep one")
        gaps = [
            f"{source.name} ({row.place}{f': {row.cell(at)!r}' * bool(row.cell(at))})"
            for source, row in zip(sources, rows, strict=True)
            if says_gap(row.cell(at))
        ]
        if gaps:
            whose = some_of(gaps, MOST_NAMED)
            raise InputError(f"{origin}: {name} is missing for {whose}; fill it in, or leave the image out")
