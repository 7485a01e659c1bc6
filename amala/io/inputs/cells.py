"""A column of a table as numbers or as classes. What could be read in two ways is refused."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from amala._errors import InputError


def _number(point: str, group: str) -> re.Pattern[str]:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{group} '\u2019]\d{{3}})+)"
    return re.compile(rf"[-+]?({whole}([{point}]\d*)?|[{point}]\d+)(e[-+]?\d+)?", re.IGNORECASE | re.ASCII)


_NUMBERS = {".": _number(".", ","), ",": _number(",", ".")}  # by the decimal mark
_QUANTITY = re.compile(r"[^\w]*\d.*|[^\W\d]{3,9}\.? \d+,? \d{4}")  # with a unit or a bound, or a date


def has_decimal_comma(cell: str) -> bool:
    """Beyond doubt, as 1,5 has and 1,500 has not."""
    return _value(cell, ",") is not None and _value(cell, ".") is None and "," in cell


def as_classes(cells: Sequence[str]) -> np.ndarray:
    return np.array([" ".join(unicodedata.normalize("NFC", cell).split()) for cell in cells])


def as_values(cells: Sequence[str], places: Sequence[str], name: str, among_commas: bool | None) -> np.ndarray:
    """Floats, or else text. `places` begin the messages.

    `among_commas` says whether the table has decimal commas. It is None for numbers that Python itself wrote.
    """
    by_point, by_comma = ([_value(cell, mark) for cell in cells] for mark in ".,")

    def refusal(row: int, cause: str) -> InputError:
        return InputError(f"{places[row]}: {name} is {cells[row][:40]!r}, {cause}")

    if None not in by_point and None not in by_comma and by_point != by_comma and among_commas is not None:
        # Points are taken as decimal, unless 987 stands beside 1.234 or the other columns have commas.
        has_hundreds = any(re.fullmatch(r"[1-9]\d\d", cell) for cell in cells)
        if among_commas or has_hundreds or any("," in cell for cell in cells):
            row = next(row for row in range(len(cells)) if by_point[row] != by_comma[row])
            both = f"{by_point[row]:.10g} or {by_comma[row]:.10g}"
            raise refusal(row, f"which may be {both}; write no marks between thousands, or one more decimal")
    for values in (by_point, by_comma):
        if None not in values:
            return np.array(values, float)
    as_text = f"if these are classes, write C({name}) in the formula"
    is_number = [pair != (None, None) for pair in zip(by_point, by_comma, strict=True)]
    if all(is_number):
        row = max(by_point, by_comma, key=lambda values: -values.count(None)).index(None)
        raise refusal(row, "but other rows have another decimal mark; use one throughout")
    if any(is_number):
        raise refusal(is_number.index(False), f"but other rows have numbers; correct it, or {as_text}")
    if all(map(_QUANTITY.fullmatch, cells)):
        raise refusal(0, f"which is no plain number; leave out units, turn dates into numbers, or {as_text}")
    classes = as_classes(cells)
    spellings: dict[str, str] = {}
    for row, text in enumerate(classes.tolist()):
        if (first := spellings.setdefault(text.casefold(), text)) != text:
            raise refusal(row, f"but another row has {first!r}; spell them alike, or write C({name}) if they differ")
    return classes


def _value(cell: str, mark: str) -> float | None:
    text = re.sub("[\u00a0\u202f\u2009]", " ", cell).replace("\u2212", "-")
    if not _NUMBERS[mark].fullmatch(text):
        return None
    return float(re.sub(rf"[^-+\deE{mark}]", "", text).replace(",", "."))
