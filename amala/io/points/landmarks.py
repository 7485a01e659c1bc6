"""The landmarks of a population: the same names, in one order, for every subject that has any."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from amala._errors import InputError
from amala._feedback import some_of, warn
from amala.imaging.points import Points
from amala.io.inputs.naming import folded
from amala.io.inputs.sources import Source
from amala.io.points.files import PointSets
from amala.io.points.marks import Marks
from amala.io.points.pairing import pair_points, place_on


def with_landmarks(sources: Sequence[Source], given: "PointSets | None") -> list[Source]:
    """Everything is read and checked here, so a source carries its few numbers wherever it goes."""
    if given is None:
        return list(sources)
    sets = _numbered({row: marks for row, marks in enumerate(pair_points(sources, given, "landmarks")) if marks})
    sets = _spelt_alike(sets)
    _require_comparable(list(sets.values()))
    own = {row: place_on(sources[row], marks).to_dict() for row, marks in sets.items()}
    names = tuple(dict.fromkeys(name for places in own.values() for name in places))
    gap, found, gaps = np.full(sources[0].header()[0].ndim, np.nan), list(sources), []
    for row, places in own.items():
        points = Points(names, np.array([places.get(name, gap) for name in names]))
        found[row] = replace(sources[row], landmarks=points)
        if not points.is_present.all():
            gaps.append(f"{sources[row].name} ({some_of(np.array(names)[~points.is_present])})")
    if gaps:
        warn(f"some landmarks are missing, and are learnt from the other subjects: {some_of(gaps, 10)}")
    return found


def _numbered(sets: dict[int, Marks]) -> dict[int, Marks]:
    """Slicer names a point after its list unless told otherwise, so one subject's F-2 is another's F_1-2."""
    parts = {row: [re.fullmatch(r"(.+)-(\d+)", name) for name in marks.names] for row, marks in sets.items()}
    lists = [{part and part[1] for part in own} for own in parts.values()]
    are_automatic = all(len(own) == 1 and None not in own for own in lists)
    if not are_automatic or len(set().union(*lists)) == 1 or any(marks.space != "itk" for marks in sets.values()):
        return sets
    warn("the landmarks are named after their point lists, which differ, so they are matched by their numbers")
    return {row: replace(marks, names=tuple(part[2] for part in parts[row] if part)) for row, marks in sets.items()}


def _spelt_alike(sets: dict[int, Marks]) -> dict[int, Marks]:
    """Tip is tip, unless some subject has both."""
    if any(len(set(map(folded, marks.names))) < len(marks.names) for marks in sets.values()):
        return sets
    first = {folded(name): name for marks in reversed(sets.values()) for name in marks.names}
    return {row: replace(marks, names=tuple(first[folded(x)] for x in marks.names)) for row, marks in sets.items()}


def _require_comparable(sets: list[Marks]) -> None:
    names = [marks.names or tuple(str(at + 1) for at in range(len(marks.places))) for marks in sets]
    counts, longest = Counter(name for own in names for name in own), max(sets, key=lambda marks: len(marks.places))
    for marks, own in zip(sets, names, strict=True):
        marks.require_distinct_names()
        if not marks.names and len(own) < len(longest.places):
            cause = f"has {len(own)} points and {longest.origin} has {len(longest.places)}"
            raise InputError(f"{marks.origin}: {cause}; name the points, so that it is known which are missing")
        if len(sets) > 1 and all(counts[name] == 1 for name in own):
            cause = f"no other subject has any of its landmarks ({some_of(own)})"
            raise InputError(f"{marks.origin}: {cause}; give a landmark the same name in all")
