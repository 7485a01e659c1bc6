"""Names for output files that are distinct and legal on every file system."""

import re
import unicodedata
from collections import defaultdict

from amala.io.inputs.entries import Entry
from amala.io.readers.formats import split_name

_MOST_BYTES = 200  # of the usual 255, which leaves room for an ending such as _inverse_warp.nii.gz


def folded(name: str) -> str:
    """Equal for two names that macOS or Windows takes for the same file."""
    return unicodedata.normalize("NFC", name).casefold()


def distinct_names(entries: list[Entry]) -> list[str]:
    """Each entry's stem. Namesakes get the folders, extension or number that set them apart."""
    names = [_legal(entry.stem) for entry in entries]
    namesakes = defaultdict(list)
    for index, name in enumerate(names):
        namesakes[folded(name)].append(index)
    renamed = [group for group in namesakes.values() if len(group) > 1]
    for group in renamed:
        for index, name in zip(group, _told_apart([entries[index] for index in group]), strict=True):
            names[index] = _legal(name)
    late = {index for group in renamed for index in group}
    taken: set[str] = set()
    for index in sorted(range(len(names)), key=late.__contains__):  # a name that was unique is kept
        name, count = names[index], 1
        while not taken.isdisjoint(_claims(names[index])):
            count += 1
            names[index] = f"{name}_{count}"
        taken.update(_claims(names[index]))
    return names


def _claims(name: str) -> tuple[str, str]:
    """The warp of "a_inverse" would be the inverse warp of "a"."""
    return folded(name), folded(name) + "_inverse"


def _told_apart(group: list[Entry]) -> list[str]:
    paths = [entry.path for entry in group if entry.path]
    if len(paths) < len(group):
        return [entry.stem for entry in group]
    folders = [path.parent.parts[1:] for path in paths]
    common = set.intersection(*map(set, folders))
    prefixes = [[part for part in parts if part not in common] for parts in folders]
    for depth in range(1, max(map(len, prefixes)) + 2):
        names = ["_".join([*prefix[-depth:], entry.stem]) for prefix, entry in zip(prefixes, group, strict=True)]
        if len(set(map(folded, names))) == len(names):
            return names
    endings = [split_name(path)[1].replace(".", "_") for path in paths]
    return [name + ending for name, ending in zip(names, endings, strict=True)] if len(set(endings)) > 1 else names


def _legal(name: str) -> str:
    name = re.sub(r'[<>:"/\\|?*\x00-\x1f\ud800-\udfff]', "_", name).lstrip(".")
    return name.encode()[:_MOST_BYTES].decode(errors="ignore") or "image"
