"""Whose points are whose: by name, and in order only where they have no name."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from amala._errors import InputError
from amala._feedback import some_of, warn
from amala._gaps import is_gap
from amala.imaging.points import Points
from amala.io.inputs.conventions import Words, are_of_two_subjects, identity, is_contrast, participant_of
from amala.io.inputs.entries import Entry
from amala.io.inputs.findings import pass_over
from amala.io.inputs.folders import in_order
from amala.io.inputs.listing import is_path
from amala.io.inputs.naming import folded
from amala.io.inputs.sources import Source
from amala.io.points.files import PointSets, read_frame, read_one, read_sets
from amala.io.points.marks import Marks
from amala.io.readers.formats import split_name
from amala.io.views import View

_POINT_WORDS = re.compile("landmarks?|lms?|lmk|points?|pts|markups?|fiducials?|fids?|coords|coordinates")


def view_of(source: Source, asks_itk: bool = True) -> View:
    return View.of(*source.header(), source.itk_grid() if asks_itk else None)


def place_on(source: Source, marks: Marks) -> Points:
    return marks.inside(view_of(source, asks_itk=marks.space == "itk"), source.origin)


def pair_points(sources: Sequence[Source], given: PointSets, noun: str) -> list[Marks | None]:
    """A set or None for each image. Those that lack one, and sets that are left over, are named."""
    found = _paired(sources, given, noun)
    found = [None if marks is None or np.isnan(marks.places).all() else marks for marks in found]
    alone = [source.origin for source, marks in zip(sources, found, strict=True) if marks is None]
    if len(alone) == len(sources):
        raise InputError(f"{given if is_path(given) else noun!s}: every point is missing")
    if alone:
        warn(f"{some_of(alone)}: has no {noun}; {len(alone)} of {len(sources)} lack them")
    return found


def _paired(sources: Sequence[Source], given: PointSets, noun: str) -> list[Marks | None]:
    if is_path(given):
        sets = read_sets(given)
        is_lone = len(sets) == len(sources) == 1 and sets[0].origin == str(Path(given).expanduser())
        if is_lone and are_of_two_subjects(sources[0].image, Entry("", sets[0].owner)):
            warn(f"{sets[0].origin}: is taken for the {noun} of {sources[0].origin}, though their names disagree")
        return [sets[0]] if is_lone else _by_name(sources, sets, noun)
    if hasattr(given, "columns"):
        return _by_name(sources, read_frame(given), noun)
    if isinstance(given, Mapping):
        each = [(str(name), read_one(own, f"{noun}[{name!r}]")) for name, own in given.items() if not is_gap(own)]
        return _by_name(sources, [replace(marks, owner=name) for name, marks in each], noun)
    if not isinstance(given, Iterable) or isinstance(given, bytes) or getattr(given, "ndim", 1) == 0:
        raise InputError(f"{noun} must be a path, a table, a dict or an array, not a {type(given).__name__}")
    items: list[Any] = list(given)
    files = [item for item in items if is_path(item)]
    if files and len(files) == sum(not is_gap(item) for item in items) and sources[0].image.has_own_name:
        return _by_name(sources, [marks for file in files for marks in read_sets(file)], noun)
    if len(items) != len(sources) or isinstance(given, set | frozenset):
        raise InputError(f"{len(items)} sets of {noun} cannot pair in order with {len(sources)} images")
    paths = [source.image.path for source in sources if source.image.path and source.image.has_own_name]
    if paths == in_order(paths) != sorted(paths):  # as a folder is listed, but not as Python sorts it
        order = some_of(source.name for source in sources)
        warn(f"the {noun} pair with the images in the order {order}, with 2 before 10; give a dict to pair by name")
    return [None if is_gap(item) else read_one(item, f"{noun}[{row}]") for row, item in enumerate(items)]


def _by_name(sources: Sequence[Source], sets: list[Marks], noun: str) -> list[Marks | None]:
    """From the strictest spelling to the loosest. A name that fits two images, or two that fit one, is an error."""
    if not sets:
        raise InputError(f"no {noun} were given")
    found: list[Marks | None] = [None] * len(sources)
    spare = sets
    for of_source, of_owner in _SPELLINGS:
        rows: dict[Words, list[int]] = defaultdict(list)
        is_guess = of_owner is _last_words
        for row, source in enumerate(sources):
            for key in set(filter(None, of_source(source))):
                rows[key] += [] if is_guess and found[row] else [row]
        waiting, spare = spare, []
        for marks in waiting:
            fitting = rows.get(of_owner(marks.owner), [])
            if len(fitting) > 1:
                first, second = (sources[row] for row in fitting[:2])
                cause = f"could be the {noun} of {first.origin} or of {second.origin}"
                raise InputError(f"{marks.origin}: {cause}; name them {first.name} or {second.name}")
            if not fitting:
                spare.append(marks)
            elif other := found[fitting[0]]:
                image = sources[fitting[0]].origin
                raise InputError(f"{image}: both {other.origin} and {marks.origin} could be its {noun}; keep one")
            else:
                found[fitting[0]] = marks
    if guesses := [marks.origin for marks in waiting if marks not in spare]:
        warn(f"{noun} are paired by their names alone, since their folders are not the images': {some_of(guesses)}")
    if not any(found):
        advice = f"name the file, or its rows in a column headed 'image', after the image, as {sources[0].name}"
        raise InputError(f"{spare[0].origin}: pairs with no image; {advice}")
    pass_over([marks.origin for marks in spare], f"no image goes with these {noun}")
    return found


def _parts(name: str) -> Words:
    """Of a name that may be a path, without the extension of an image."""
    path = PurePosixPath(folded(name).replace("\\", "/"))
    return (*path.parent.parts, split_name(Path(path.name))[0])


def _exact(source: Source) -> list[Words]:
    """Its name, and every ending of its path."""
    parts = _parts(source.image.path.as_posix()) if source.image.path and source.image.has_own_name else ()
    return [(folded(source.name),), *(parts[start:] for start in range(len(parts)))]


def _words(name: str) -> Words:
    """s01_landmarks and S1 are both ("s", "1"). A column of numbers with a gap in it turns 7 into 7.0."""
    name = re.sub(r"^(\d+)\.0$", r"\1", name)
    return tuple(word for word in identity("_".join(_parts(name))) if not _POINT_WORDS.fullmatch(word))


def _last_words(name: str) -> Words:
    """A table may have been made where the images lay in another folder."""
    return _words(_parts(name)[-1])


def _subject(source: Source) -> list[Words]:
    """Without its contrast, or all that BIDS adds to a participant."""
    plain = tuple(word for word in _words(source.name) if not is_contrast(word))
    return [plain, _words(participant_of(source.image) or "")]


_SPELLINGS: list[tuple[Callable[[Source], list[Words]], Callable[[str], Words]]] = [
    (_exact, _parts),
    (lambda source: [_words(source.name)], _words),
    (_subject, _words),
    (lambda source: [_words(source.name)], _last_words),
]
