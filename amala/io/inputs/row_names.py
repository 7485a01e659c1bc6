"""Which column of a table names the images, and so which rows are whose."""

import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from amala._gaps import says_gap
from amala.io.inputs.conventions import participant_of
from amala.io.inputs.entries import Entry
from amala.io.inputs.matching import Doubt, match_names
from amala.io.inputs.naming import folded
from amala.io.inputs.sources import Source
from amala.io.readers.formats import reader_of, split_name

_NAMING = re.compile(
    r"((participant|subject|subj|sub|patient|case|animal|specimen|image|scan|file)s?[ _.-]?(id|name|no|number|path)?"
    r"|id|name|path)",
    re.IGNORECASE,
)


class Naming(NamedTuple):
    """What one column makes of the images."""

    heading: str
    rows: list[list[int]]  # for each image, those that name it
    n_exact: int
    guessed: list[int]  # the images whose names differ from their rows' by more than an addition

    @property
    def merit(self) -> tuple[bool, int, int]:
        n_found = sum(map(bool, self.rows))
        return n_found > 0 and _NAMING.fullmatch(self.heading) is not None, self.n_exact, n_found


def naming_by(heading: str, cells: Sequence[str], sources: Sequence[Source]) -> Naming:
    """By an image's own name or its BIDS participant, and failing that as label maps find their images."""
    entries = {_entry(cell): row for row, cell in enumerate(cells) if not says_gap(cell)}
    by_stem = defaultdict(list)
    for entry in entries:
        by_stem[folded(entry.stem)].append(entry)
    found = [_exactly(source, by_stem) for source in sources]
    n_exact, guessed = sum(map(bool, found)), []
    # Row numbers and scores would pass for the 7 of subject_07, so numbers name images only under a fitting heading.
    could_name = _NAMING.fullmatch(heading) or not any(re.fullmatch(r"[-+\d.,]+", cell) for cell in cells)
    if not could_name and not heading.lower().endswith("id"):
        return Naming(heading, [[] for _ in sources], 0, [])
    if n_exact < len(sources) and len(by_stem) > 1 and all(source.image.has_own_name for source in sources):
        match, taken = match_names([source.image for source in sources], list(entries)), set().union(*found)
        for index, (source, partners) in enumerate(zip(sources, match.partners, strict=True)):
            doubt = match.doubts.get(source.image, Doubt.NONE)
            if not found[index] and partners and doubt < Doubt.CHANCE and taken.isdisjoint(partners):
                found[index] = partners
                guessed += [index] * (doubt == Doubt.GUESS)
    return Naming(heading, [[entries[entry] for entry in own] for own in found], n_exact, guessed)


def _entry(cell: str) -> Entry:
    path = Path(cell.replace("\\", "/"))
    stem = split_name(path)[0] if reader_of(path) else path.name
    return Entry(cell, stem, Path("/", path) if len(path.parts) > 1 else None)


def _exactly(source: Source, by_stem: dict[str, list[Entry]]) -> list[Entry]:
    for name in filter(None, (source.name, source.image.stem, participant_of(source.image))):
        if found := [entry for entry in by_stem.get(folded(name), []) if _lies_in(source.image, entry)]:
            return found
    return []


def _lies_in(image: Entry, named: Entry) -> bool:
    """Whether the folders that a cell gives, if any, are the image's: a/t1.nii is not b/t1.nii."""
    if named.path is None or image.path is None:
        return True
    folders = [part for part in named.path.parent.parts[1:] if part != ".."]
    return not folders or list(image.path.parent.parts[-len(folders) :]) == folders
