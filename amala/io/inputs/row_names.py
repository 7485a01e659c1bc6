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
    def merit(self) -> tuple[int, bool, int]:
        n_found = sum(map(bool, self.rows))
        return self.n_exact, n_found > 0 and _NAMING.fullmatch(self.heading) is not None, n_found

    def contradicts(self, best: "Naming") -> bool:
        """Whether it names most images about as well, but puts some in other rows, as running numbers may."""
        pairs = [(own, other) for own, other in zip(self.rows, best.rows, strict=True) if len(own) == 1 and other]
        is_rival = self.n_exact == best.n_exact and 2 * len({own[0] for own, _ in pairs}) > len(self.rows)
        return is_rival and any(own[0] not in other for own, other in pairs)


def namings_by(columns: Sequence[tuple[str, list[str]]], sources: Sequence[Source]) -> list[Naming]:
    """The best first. Names are compared loosely, which is slow, only if no column has them all exactly."""
    namings = [_naming(heading, cells, sources, loosely=False) for heading, cells in columns]
    if all(naming.n_exact < len(sources) for naming in namings) and all(one.image.has_own_name for one in sources):
        namings = [_naming(heading, cells, sources, loosely=True) for heading, cells in columns]
    return sorted(namings, key=lambda naming: naming.merit, reverse=True)


def _naming(heading: str, cells: Sequence[str], sources: Sequence[Source], loosely: bool) -> Naming:
    """By an image's own name or its BIDS participant, and failing that as label maps find their images."""
    # Row numbers and scores would pass for the 7 of subject_07, so numbers name images only under a fitting heading.
    is_headed = _NAMING.fullmatch(heading) or heading.lower().endswith("id")
    are_classes = 2 * len(set(cells)) < min(len(cells), len(sources))
    if not is_headed and (are_classes or any(re.fullmatch(r"[-+]?\d[\d.,]*", cell) for cell in cells)):
        return Naming(heading, [[] for _ in sources], 0, [])
    entries = {_entry(cell): row for row, cell in enumerate(cells) if not says_gap(cell)}
    by_stem = defaultdict(list)
    for entry in entries:
        by_stem[folded(entry.stem)].append(entry)
    found = [_exactly(source, by_stem) for source in sources]
    n_exact, guessed = sum(map(bool, found)), []
    if loosely and len(by_stem) > 1:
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
