"""What a file's name says: whether it is a label map or a mask, its contrast, and whose it is."""

import itertools
import re
from collections.abc import Iterable
from functools import lru_cache
from pathlib import Path

from amala.io.inputs.entries import Entry
from amala.io.inputs.naming import folded

IMAGE, LABELS, MASK = "image", "label map", "mask"  # the roles of a file, as messages call them
OPTIONS = {LABELS: "--labels (labels= in Python)", MASK: "--masks (masks= in Python)"}

Words = tuple[str, ...]

_ROLE_WORDS = {
    IMAGE: "images?|imgs?|scans?|vol|volumes?",
    LABELS: "[ad]?segs?|segm|segmentations?|labels?|labelmaps?|lbl|gt|groundtruth|annotations?|a?parc",
    MASK: "masks?|brainmask|msk",
}
_ROLE = re.compile("|".join(_ROLE_WORDS.values()))
_GLUED = re.compile("([a-z]{2,}?)(seg|segmentation|labels?|mask)")  # as in aliceSeg and lungmask
_CONTRAST = re.compile("t[12](w|c|ce|n|f|gd|map|starw?)?|flair|pdw?|adc|dwi|swi|mprage|ct|pet|bold")
_BIDS_NAME = re.compile(r"(sub-[a-z0-9+]+)(_[a-z0-9+-]+)+", re.IGNORECASE)
# What a BIDS derivative adds to the name of its source. Another space is another grid, so that stays.
_DERIVED = re.compile(
    r"_((desc|label|seg|atlas|res|den)-[a-z0-9+]+|space-(orig|individual|native|scanner|anat|t1w))(?=_|$)"
)


def fields(name: str) -> list[str]:
    """What stands between the punctuation."""
    return re.findall(r"[^\W_]+", folded(name))


def words(name: str) -> Words:
    """Runs of letters, and numbers without their leading zeros. A contrast, such as t1, is one word."""
    found: list[str] = []
    for field in fields(name):
        for run in [field] if is_contrast(field) else re.findall(r"\d+|\D+", field):
            glued = None if _ROLE.fullmatch(run) else _GLUED.fullmatch(run)
            found += glued.groups() if glued else [run]
    return tuple(word.lstrip("0") or "0" if word.isdecimal() else word for word in found)


@lru_cache(maxsize=1 << 16)
def identity(name: str) -> Words:
    """The words that may tell whose file it is: s01_seg and img_s1 are both ("s", "1")."""
    name = folded(name)
    name = _DERIVED.sub("", name) if name.startswith("sub-") else name
    return tuple(word for word in words(name) if not _ROLE.fullmatch(word))


def role_in(name: str) -> str | None:
    """The last word for labels or masks decides, and "label_image" speaks of labels."""
    roles = [role for word in words(name) for role, pattern in _ROLE_WORDS.items() if re.fullmatch(pattern, word)]
    return next((role for role in reversed(roles) if role != IMAGE), IMAGE if roles else None)


def role_of(entry: Entry, by_folder: bool = False) -> str:
    """With `by_folder`, a name that says nothing has the role of a folder called images, labels or masks."""
    if not entry.has_own_name or entry.path is None or entry.stem.endswith("_probseg"):  # probabilities are grey
        return IMAGE
    role = role_in(entry.stem + " seg" * entry.path.name.lower().endswith(".seg.nrrd"))
    return role or (role_of_folder(entry.path.parent) if by_folder else None) or IMAGE


def role_of_folder(folder: Path) -> str | None:
    return role_in(folder.name) if _ROLE.fullmatch(folded(folder.name)) else None


def advice_for(role: str) -> str:
    """Why such a file was passed over."""
    uses = OPTIONS[role] + ("" if role == LABELS else f", or to {OPTIONS[LABELS]} if it outlines a structure")
    return f"a file named like a {role} is no subject; to use it in a fit, give it to {uses}"


def is_contrast(word: str) -> bool:
    return _CONTRAST.fullmatch(word) is not None


def numbers_in(some: Iterable[str]) -> Words:
    return tuple(word for word in some if word.isdecimal())


def n_shared(sequences: Iterable[Words]) -> int:
    """The length of the beginning that all of them have."""
    return len(list(itertools.takewhile(lambda column: len(set(column)) == 1, zip(*sequences, strict=False))))


def are_of_two_subjects(image: Entry, partner: Entry) -> bool:
    """Whether both follow one pattern, with other numbers: s1 and s2_seg or s2/seg, but not s1 and drawn2."""

    def numbered(entry: Entry) -> list[str]:
        names = [entry.stem, *([entry.path.parent.name] if entry.path else [])]
        spellings = ([word for word in identity(name) if not is_contrast(word)] for name in names)
        return next(filter(numbers_in, spellings), [])

    one, other = numbered(image), numbered(partner)
    return one != other and [x.isdecimal() or x for x in one] == [x.isdecimal() or x for x in other]


def participant_of(entry: Entry) -> str | None:
    """The participant_id of a BIDS file, by which it has a row in participants.tsv."""
    found = _BIDS_NAME.fullmatch(entry.stem)
    return found[1] if found else None
