"""Pairs whose paths contradict each other in what matching sets aside: folders, and words like contrasts."""

from collections.abc import Sequence

from amala.io.inputs.conventions import Words, identity, is_contrast, n_shared
from amala.io.inputs.entries import Entry

_Mark = tuple[str, str]  # a word and its number, as in visit2; either may be empty
_Marks = frozenset[_Mark]


def crossed_pairs(images: Sequence[Entry], partners: Sequence[Entry | None]) -> set[Entry]:
    """The images of pairs such as visit1 with visit2, or pat with ctl where both sides know one of those words.

    A word of one side alone tells nothing, so every flair may have a t1_seg.
    """
    present = list(filter(None, partners))
    marks = _marks([*images, *present])
    with_images, with_partners = (_companions([marks[entry] for entry in side]) for side in (images, present))
    crossed = set()
    for image, partner in zip(images, partners, strict=True):
        if partner:
            own, theirs = marks[image] - marks[partner], marks[partner] - marks[image]
            is_renumbered = not _numbered(own).isdisjoint(_numbered(theirs))
            if is_renumbered or _is_replaced(own, theirs, with_partners) or _is_replaced(theirs, own, with_images):
                crossed.add(image)
    return crossed


def _marks(entries: list[Entry]) -> dict[Entry, _Marks]:
    """Of each name and its folders, below the folder that holds them all."""
    homes = [entry.path.parent.parts if entry.path else () for entry in entries]
    depth = n_shared(homes)
    return {
        entry: frozenset(mark for part in (*home[depth:], entry.stem) for mark in _marks_in(identity(part)))
        for entry, home in zip(entries, homes, strict=True)
    }


def _marks_in(name: Words) -> list[_Mark]:
    found: list[_Mark] = []
    for word in name:
        if not word.isdecimal():
            found.append((word, ""))
        elif found and not found[-1][1] and not is_contrast(found[-1][0]):
            found[-1] = found[-1][0], word
        else:
            found.append(("", word))
    return found


def _numbered(marks: _Marks) -> set[str]:
    return {word for word, number in marks if word and number}


def _companions(side: list[_Marks]) -> dict[_Mark, _Marks]:
    """For each mark, those that it never occurs without."""
    found: dict[_Mark, _Marks] = {}
    for marks in side:
        for mark in marks:
            found[mark] = found.get(mark, marks) & marks
    return found


def _is_replaced(lacking: _Marks, instead: _Marks, companions: dict[_Mark, _Marks]) -> bool:
    """Whether a file has something else in the place of a mark that others of its side have."""
    return any(instead - companions[mark] for mark in lacking if mark in companions)
