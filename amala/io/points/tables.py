"""Tables of points: a row for each point or for each subject, and Slicer's .fcsv."""

import re
from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from amala._errors import InputError
from amala._feedback import some_of, warn
from amala._gaps import says_gap
from amala.io.inputs.tables import Row
from amala.io.points.headings import Layout, layout_of
from amala.io.points.marks import FROM_RAS, MILLIMETRES, Marks, Space

_SUBJECT = [
    word + ending
    for word in ("image", "file", "subject", "participant", "specimen", "individual", "scan", "case")
    for ending in ("", "_id", "id", "_name", "name")
]
_POINT = [word + ending for word in ("landmark", "label", "point", "lm") for ending in ("", "_name", "_id", "s")]
_EITHER = ("name", "id")
_SYSTEMS = {"0": "RAS", "RAS": "RAS", "1": "LPS", "LPS": "LPS"}  # older versions of Slicer wrote numbers
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d{1,2})?", re.IGNORECASE)
_FCSV_STATUS = 14  # the column, without a heading, in which 2 says that a point was placed


def read_table(readings: Iterable[list[Row]], table: str, owner: str, is_fcsv: bool = False) -> list[Marks]:
    """From the first reading that has headings for coordinates. They are `owner`'s, unless a column says whose."""
    for rows in readings:
        for at, row in enumerate(rows):
            if layout := layout_of(row.cells, table):
                system = layout.system or _stated_system(rows[:at], table) or ("RAS" if is_fcsv else "LPS")
                body = _body([each for each in rows[at + 1 :] if each.cells != row.cells], layout, table, is_fcsv)
                places = _places(body, layout, table, is_fcsv)
                places *= FROM_RAS[: places.shape[-1]] if system == "RAS" else 1
                space: Space = "itk" if is_fcsv or "defined" in layout.headings else "world"
                return _by_subject(body, places, layout, table, owner, "pixels" if layout.unit == "pixels" else space)
    raise InputError(f"{table}: has no headings for coordinates; head the columns x, y[, z], or x1, y1, x2, y2, ...")


def _stated_system(above: list[Row], table: str) -> str:
    for row in above:
        if found := re.match(r"#?\s*coordinate ?system\s*[=:]\s*(\w+)", row.cell(0), re.IGNORECASE):
            if found[1].upper() not in _SYSTEMS:
                raise InputError(f"{table}, {row.place}: the coordinate system is {found[1]}, not LPS or RAS")
            return _SYSTEMS[found[1].upper()]
    return ""


def _body(rows: list[Row], layout: Layout, table: str, is_fcsv: bool) -> list[Row]:
    last = max(map(max, layout.points.values()))
    body = [row for row in rows if not row.is_comment] or [row for row in rows if row.cell(last)]  # IDs such as #1
    if not body:
        raise InputError(f"{table}: holds no points")
    if not body[0].is_comment and (hidden := [row.place for row in rows if row.is_comment and row.cell(last)]):
        warn(f"{table}: passed over {some_of(hidden)}: a # begins a comment; put the cell in quotes to keep its row")
    width = max(at for at, heading in enumerate(layout.headings) if heading) + 1
    for row in body:
        if not is_fcsv and any(row.cells[width:]):
            raise InputError(f"{table}, {row.place}: has more cells than headings; a cell with a comma needs quotes")
    return body


def _places(body: list[Row], layout: Layout, table: str, is_fcsv: bool) -> np.ndarray:
    """(rows, points in a row, ndim), in millimetres if they have a unit."""
    status, placed = (_FCSV_STATUS, ("2", "")) if is_fcsv else (layout.column("defined"), ("1", "true", ""))
    columns = list(layout.points.values())
    places, seen = np.full((len(body), *np.shape(columns)), np.nan), {}
    for at, row in enumerate(body):
        for number, own in enumerate(columns):
            cells = [row.cell(column).replace("\u2212", "-") for column in own]
            if all(map(says_gap, cells)) or (status is not None and row.cell(status).casefold() not in placed):
                continue
            for column, cell in zip(own, cells, strict=True):
                if not _NUMBER.fullmatch(cell):
                    cause = f"{layout.headings[column]} is {cell[:40]!r}, not a number"
                    raise InputError(f"{table}, {row.place}: {cause}; for a missing point leave all its cells blank")
                seen[cell] = row.place
            places[at, number] = [float(cell.replace(",", ".")) for cell in cells]
    _require_decimal_commas(seen, table)
    return places * MILLIMETRES.get(layout.unit, 1)


def _require_decimal_commas(cells: dict[str, str], table: str) -> None:
    """1,234 is over a thousand if it stands beside 987 or 12.5."""
    commas = [cell for cell in cells if "," in cell]
    could_group = all(re.fullmatch(r"[-+]?[1-9]\d?,\d{3}", cell) for cell in commas)
    has_whole = any(re.fullmatch(r"[-+]?[1-9]\d*", cell) for cell in cells)
    if commas and (any("." in cell for cell in cells) or (could_group and has_whole)):
        advice = "write all numbers with a decimal point and no other mark"
        raise InputError(f"{table}, {cells[commas[0]]}: the comma in {commas[0]} may mark thousands; {advice}")


def _by_subject(
    body: list[Row], places: np.ndarray, layout: Layout, table: str, owner: str, space: Space
) -> list[Marks]:
    is_long = "" in layout.points
    subject, point = _long_columns(body, layout) if is_long else (layout.column(*_SUBJECT, *_EITHER), None)
    if subject is None and not is_long and all(0 not in own for own in layout.points.values()):
        subject = 0 if len(body) > 1 else None
    groups = defaultdict(list)
    for at, row in enumerate(body):
        if all(_text(row, column) for column in (subject, point) if column is not None):
            groups[owner if subject is None else _text(row, subject)].append(at)
        elif np.isfinite(places[at]).any():
            blank = subject if subject is not None and not _text(row, subject) else point
            raise InputError(f"{table}, {row.place}: has coordinates, but its {layout.headings[blank or 0]!r} is blank")
    found = []
    for name, rows in groups.items():
        if not is_long and len(rows) > 1:
            cause = "no column says whose they are; add one headed 'name'" if subject is None else f"both are {name}'s"
            raise InputError(f"{table}, {body[rows[0]].place} and {body[rows[1]].place}: {cause}")
        names = () if point is None else tuple(_text(body[at], point) for at in rows)
        origin = table if subject is None else f"{table} ({name})"
        found.append(Marks(origin, name, names if is_long else tuple(layout.points), np.vstack([*places[rows]]), space))
    if not found:
        raise InputError(f"{table}: holds no points")
    return found


def _long_columns(body: list[Row], layout: Layout) -> tuple[int | None, int | None]:
    """Those of the subjects and of the points' names. A column headed name or id is the subjects' if it repeats."""

    def repeats(column: int | None) -> bool:
        cells = [] if column is None else [row.cell(column) for row in body if row.cell(column)]
        return len(set(cells)) < len(cells)

    subject, point = layout.column(*_SUBJECT), layout.column(*_POINT)
    either = [column for heading in _EITHER if (column := layout.column(heading)) is not None]
    if subject is None and "ow" not in layout.headings:  # the id in an .fcsv is a point's
        subject = next((column for column in either if repeats(column) or repeats(point)), None)
        if len(either) == 2 and all(map(repeats, either)) and point is None:
            subject = either[1]  # as in id, name, x, y
    if point is None:
        taken = [subject, *layout.points[""]]
        # So is a first column under any other heading. One without is a data frame's index.
        first = [0] if layout.headings[0] and subject is None else []
        point = next((column for column in either + first if column not in taken), None)
    return subject, point


def _text(row: Row, column: int) -> str:
    """Without the apostrophe that keeps a spreadsheet from running it."""
    return re.sub(r"^'(?=[-=+@])", "", row.cell(column))
