"""Which names belong together, from the names alone.

Two sets of names seldom differ by more than what all of one set share: s1_mprage and s1_manual. So each set is cut
down in every such way, and the two cuts that pair most names are taken. No order plays a part.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from enum import IntEnum
from typing import NamedTuple

from amala.io.inputs.conventions import Words, fields, identity, is_contrast, n_shared, numbers_in
from amala.io.inputs.entries import Entry
from amala.io.inputs.naming import folded

_NO_SUBJECT = frozenset(("anat", "mri", "nifti", "dicom", "tr", "ts"))  # folders that every subject has
_MOST_CUT = 6  # words from either end of a name


class Doubt(IntEnum):
    NONE = 0  # one name is the other with something added
    GUESS = 1  # each has an ending of its own, or a number was set aside
    CHANCE = 2  # little but a number agrees, or other numbers disagree


class Match(NamedTuple):
    partners: list[list[Entry]]  # for each image, those that fit it best
    doubts: dict[Entry, Doubt]  # by the image, where there is any
    variants: set[Entry]  # unpaired, but named after an image

    @property
    def is_credible(self) -> bool:
        return Doubt.CHANCE not in self.doubts.values() and any(self.partners)


class _Cut(NamedTuple):
    row: int
    before: Words
    after: Words


_Keys = dict[Words, list[_Cut]]  # the names of one set, by what is kept of them


def match_names(images: Sequence[Entry], partners: Sequence[Entry]) -> Match:
    by_stem = {folded(partner.stem): partner for partner in partners}
    stems = [folded(image.stem) for image in images]
    if len(by_stem) == len(partners) and len(set(stems)) == len(stems) and by_stem.keys() >= set(stems):
        return Match([[by_stem[stem]] for stem in stems], {}, set())

    own, theirs = _best_cuts(images, partners)
    doubts = _doubts(own, theirs)
    doubts = {key: doubt for key, doubt in doubts.items() if doubt < Doubt.CHANCE} or doubts
    found: list[list[Entry]] = [[] for _ in images]
    for key in doubts:
        rows = [cut.row for cut in own[key]]
        closest = _closest([images[row] for row in rows], [partners[cut.row] for cut in theirs[key]])
        for row, best in zip(rows, closest, strict=True):
            found[row] = best
    paired = {partner for best in found for partner in best}
    beginnings = {_without_contrast(identity(image.stem)) for image, best in zip(images, found, strict=True) if best}
    variants = {partners[cut.row] for key in doubts for cut in theirs[key]}
    for partner in partners:
        name = _without_contrast(identity(partner.stem))
        if any(name[:length] in beginnings for length in range(1, len(name))):
            variants.add(partner)
    doubted = {images[cut.row]: doubt for key, doubt in doubts.items() if doubt for cut in own[key]}
    return Match(found, {image: doubted[image] for image in images if image in doubted}, variants - paired)


def _best_cuts(images: Sequence[Entry], partners: Sequence[Entry]) -> tuple[_Keys, _Keys]:
    theirs = list(_cuts(partners, must_differ=False))
    best: tuple[_Keys, _Keys] = {}, {}
    record = _merit(*best)
    for trial in itertools.product(_cuts(images, must_differ=True), theirs):
        # Judging the pairs is the slow part, so it is done only where it could change the outcome.
        shared = trial[0].keys() & trial[1].keys()
        could_win = len(shared) >= record[0] and (*[len(shared)] * 3, -_n_cut(*trial, shared), 0) > record
        if could_win and (merit := _merit(*trial)) > record:
            best, record = trial, merit
    return best


def _cuts(entries: Sequence[Entry], must_differ: bool) -> Iterator[_Keys]:
    """With `must_differ`, a cut to a name's beginning counts only where it still tells the names apart."""
    stems = [identity(entry.stem) for entry in entries]
    spellings = [stems]
    for folders in _telling_folders(entries):
        spellings.append([folder + stem for folder, stem in zip(folders, stems, strict=True)])
        yield _keys(spellings[-1], 0, list(map(len, folders)), must_differ)
    spellings.append(list(map(_without_contrast, stems)))
    for names in dict.fromkeys(map(tuple, spellings)) if entries else ():
        n_first, n_last = n_shared(names), n_shared(name[::-1] for name in names)
        numbers = [[at + 1 for at, word in enumerate(name) if word.isdecimal()] or [len(name)] for name in names]
        for start in range(min(n_first, _MOST_CUT) + 1):
            for n_dropped in range(min(n_last, _MOST_CUT) + 1):
                yield _keys(names, start, [max(len(name) - n_dropped, 0) for name in names], False)
            for count in range(min(max(map(len, numbers)), _MOST_CUT)):  # endings that vary: s1_jd, s2_ab
                yield _keys(names, start, [ends[: count + 1][-1] for ends in numbers], must_differ)


def _keys(names: Sequence[Words], start: int, ends: list[int], must_differ: bool) -> _Keys:
    keys = defaultdict(list)
    for index, (name, end) in enumerate(zip(names, ends, strict=True)):
        if start < end:
            keys[name[start:end]].append(_Cut(index, name[:start], name[end:]))
    return {key: cuts for key, cuts in keys.items() if len(cuts) == 1 or not must_differ}


def _telling_folders(entries: Sequence[Entry]) -> list[list[Words]]:
    """The words of the folders that set the files apart: of all of them, the first, and the last."""
    homes = [entry.path.parent.parts[1:] if entry.path else () for entry in entries]
    named = {home: [identity(part) for part in home] for home in set(homes)}
    named = {home: [part for part in parts if set(part) - _NO_SUBJECT] for home, parts in named.items()}
    if len(named) > 1:
        common = set.intersection(*map(set, named.values()))
        named = {home: [part for part in parts if part not in common] for home, parts in named.items()}
    choices = [slice(None), slice(1), slice(-1, None)] if len(named) > 1 else [slice(-1, None)]
    spellings = (tuple(sum(named[home][chosen], ()) for home in homes) for chosen in choices)
    return [list(spelling) for spelling in dict.fromkeys(spellings) if any(spelling)]


def _merit(own: _Keys, theirs: _Keys) -> tuple[int, ...]:
    doubts = _doubts(own, theirs)
    return (
        sum(doubt < Doubt.CHANCE for doubt in doubts.values()),
        sum(doubt == Doubt.NONE for doubt in doubts.values()),
        len(doubts),
        -_n_cut(own, theirs, doubts),
        -sum(len(own[key]) + len(theirs[key]) for key in doubts),
    )


def _n_cut(own: _Keys, theirs: _Keys, keys: Iterable[Words]) -> int:
    return sum(len(cut.before) + len(cut.after) for key in keys for cut in (own[key][0], theirs[key][0]))


def _doubts(own: _Keys, theirs: _Keys) -> dict[Words, Doubt]:
    keys = [
        key
        for key in own.keys() & theirs.keys()
        if _without_contrast(key) or not any(cut.before + cut.after for cut in own[key] + theirs[key])
    ]
    # Where s1_left has s1_left_seg, s2_left does not have s2_right_seg.
    endings_count = any(_without_contrast(own[key][0].after) == theirs[key][0].after != () for key in keys)
    return {key: max(_doubt(key, own[key][0], cut, endings_count) for cut in theirs[key]) for key in keys}


def _doubt(key: Words, one: _Cut, other: _Cut, endings_count: bool) -> Doubt:
    """By what was cut from the two names, and differs between them."""
    before, after = (
        ((), ()) if first == second else (first, second)
        for first, second in (map(_without_contrast, ends) for ends in zip(one[1:], other[1:], strict=True))
    )
    lost = [start + end for start, end in zip(before, after, strict=True)]
    numbers = [numbers_in(words) for words in lost]
    if all(before) or (endings_count and all(after)) or (all(numbers) and numbers[0] != numbers[1]):
        return Doubt.CHANCE
    if numbers_in(before[0] + before[1]) and numbers_in(key) == key:
        return Doubt.CHANCE
    # nnU-Net ends an image's name in _0000.
    return Doubt.GUESS if all(lost) or set(numbers[0] + numbers[1]) - {"0"} else Doubt.NONE


def _without_contrast(name: Words) -> Words:
    return tuple(word for word in name if not is_contrast(word))


def _closest(images: list[Entry], partners: list[Entry]) -> list[list[Entry]]:
    """Among namesakes, those that are each other's closest by their folders and their exact spelling."""
    if len(images) == len(partners) == 1:
        return [partners]

    def traits(entry: Entry) -> tuple[set[str], set[str]]:
        return set(map(folded, entry.path.parent.parts if entry.path else ())), set(fields(entry.stem))

    theirs = list(map(traits, partners))
    table = [
        [(len(folders & others), len(name & other), -len(other - name)) for others, other in theirs]
        for folders, name in map(traits, images)
    ]
    best = [max(column)[:2] for column in zip(*table, strict=True)]
    return [
        [partner for partner, own, most in zip(partners, row, best, strict=True) if own == top and own[:2] == most]
        for row, top in zip(table, map(max, table), strict=True)
    ]
