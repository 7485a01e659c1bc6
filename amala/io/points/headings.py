"""What the headings of a table of points say: where the coordinates are, in which axes and in what unit."""

import re
from collections import defaultdict
from typing import NamedTuple

from amala._errors import InputError
from amala.io.points.marks import MILLIMETRES

_PIXELS = ("px", "pixel", "pixels", "vox", "voxel", "voxels")
_UNIT = re.compile(rf"(.+?)[ _/]*(?:[(\[](?:in )?(.+)[)\]]|[ _/]({'|'.join([*MILLIMETRES, *_PIXELS])}))", re.IGNORECASE)
_WIDE = [  # the point's name and the axis: x1 and x_tip, or tip_x and 1x
    re.compile(r"(?P<axis>[xyz])(?:[ _.-]+|(?=\d))(?P<name>.+)", re.IGNORECASE),
    re.compile(r"(?P<name>.+?)(?:[ _.-]+|(?<=\d))(?P<axis>[xyz])", re.IGNORECASE),
]


class Layout(NamedTuple):
    headings: list[str]  # in lower case, with _ for a space
    points: dict[str, list[int]]  # by its name, the columns of each point in a row. A long table has one, called ""
    system: str  # "LPS" or "RAS", or "" if the headings do not say
    unit: str  # a key of MILLIMETRES, or "pixels"

    def column(self, *headings: str) -> int | None:
        """The first of these that the table has."""
        return next((self.headings.index(heading) for heading in headings if heading in self.headings), None)


def layout_of(cells: list[str], table: str) -> Layout | None:
    """None if this row does not head coordinates."""
    cells = [re.sub(r"^#\s*(columns\s*=\s*)?", "", " ".join(cell.split())) for cell in cells]
    parts = [_UNIT.fullmatch(cell) for cell in cells]
    bare = [part[1] if part else cell for part, cell in zip(parts, cells, strict=True)]
    headings = [re.sub("[ -]", "_", cell.casefold()) for cell in bare]
    found: dict[str, dict[str, list[int]]] = defaultdict(lambda: defaultdict(list))
    axes = next((axes for axes in ("xy", "lps", "ras") if set(axes) <= set(headings)), "").replace("xy", "xyz")
    for column, heading in enumerate(headings):
        if axes and heading in tuple(axes):
            found[""]["xyz"[axes.index(heading)]].append(column)
        elif not axes and (match := next(filter(None, (form.fullmatch(bare[column]) for form in _WIDE)), None)):
            found[match["name"]][match["axis"].lower()].append(column)
    if not any({"x", "y"} <= own.keys() for own in found.values()):
        return None
    wanted = "xyz" if any({"x", "z"} <= own.keys() for own in found.values()) else "xy"
    for name, own in found.items():
        if odd := [axis for axis in wanted if len(own[axis]) != 1]:
            raise InputError(f"{table}: has {len(own[odd[0]])} columns for {odd[0]}" + f" of point {name}" * bool(name))
    points = {name: [own[axis][0] for axis in wanted] for name, own in found.items()}
    said = {(part[2] or part[3]).casefold() for own in points.values() for at in own if (part := parts[at])}
    units = {"pixels" if unit in _PIXELS else unit for unit in said} or {"mm"}
    if len(units) > 1 or not units <= {*MILLIMETRES, "pixels"}:
        raise InputError(f"{table}: its coordinates are in {' and '.join(sorted(units))}; use mm, um or px for all")
    return Layout(headings, points, axes.upper() * (axes != "xyz"), units.pop())
