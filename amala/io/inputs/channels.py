"""Which files, or which parts of a file, are the channels of each subject."""

import numbers
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

from amala._errors import InputError
from amala._feedback import some_of, warn
from amala.io.inputs import contrasts
from amala.io.inputs.entries import Entry
from amala.io.inputs.findings import Listing, counted
from amala.io.inputs.naming import folded

# One channel by its number or name, several, or "all".
Choice: TypeAlias = int | str | Sequence[int | str] | None
ALL, COLOURS = "all", ("red", "green", "blue")
OPTION = "--channel (channel= in Python)"


@dataclass(frozen=True)
class Channel:
    name: str
    entry: Entry | None = None  # None: the subject lacks it
    index: int | None = None  # in a file that holds several


Row = dict[str, Channel]


def checked_choice(choice: object) -> int | tuple[int | str, ...] | None:
    """A number, or the channels that were asked for. None of them stands for all."""
    if choice is None or isinstance(choice, numbers.Integral):
        return None if choice is None else int(choice)
    if isinstance(choice, str):
        return () if choice == ALL else (choice,)
    items = list(choice) if isinstance(choice, list | tuple) or getattr(choice, "ndim", 0) == 1 else []  # type: ignore[call-overload]
    if not items or not all(isinstance(item, str | numbers.Integral) for item in items):
        raise InputError(
            f'channel must be a whole number, counted from 0, a name, several of those, or "all", not {choice!r}'
        )
    return tuple(str(item) if isinstance(item, str) else int(item) for item in items)


def group_channels(
    images: list[Entry], listing: Listing, wanted: Sequence[int | str], known: Sequence[str] | None
) -> list[tuple[Channel, ...]]:
    """A row for each subject. `known` are the channels of the atlas that they are brought to, if they are."""
    rows = _in_columns(images, listing) or _in_files(images, known or wanted) or _across_files(images)
    found, origin = list(dict.fromkeys(name for row in rows for name in row)), images[0].origin
    if not listing.columns and next(iter(rows[0].values())).index is None:
        found = contrasts.in_order(found, [(name, own.entry) for row in rows for name, own in row.items() if own.entry])
    is_grouped = max(map(len, rows)) > 1
    if known:
        names = _as_known(found, wanted, known, origin, is_grouped)
    elif not is_grouped and len(wanted) != 1:
        ways = "give files that hold several, a folder for each, or a table with a column for each"
        raise InputError(f"{origin}: has one channel, and no other file was found to be of its subject; {ways}")
    else:
        chosen = found if known is not None and len(found) == len(wanted) == 1 else _as_wanted(found, wanted, origin)
        if known is not None and len(chosen) > 1:
            raise InputError(f"the atlas has one channel; choose one of {some_of(found)} with {OPTION}")
        names = {name: name for name in chosen}
    subjects = []
    for row in rows:
        parts = {name: row.get(own, Channel(name)) for name, own in names.items()}
        if any(part.entry for part in parts.values()):
            subjects.append(tuple(Channel(name, part.entry, part.index) for name, part in parts.items()))
        else:
            reason = f"that subject has none of the channels ({some_of(names)})"
            listing.unused[reason] += [part.entry for part in row.values() if part.entry]
    for number, name in enumerate(() if known else names):
        if lacking := [next(x.entry.origin for x in row if x.entry) for row in subjects if not row[number].entry]:
            warn(f"{some_of(lacking)}: has no {name}; {len(lacking)} of {len(subjects)} subjects lack that channel")
    return subjects


def _in_columns(images: list[Entry], listing: Listing) -> list[Row]:
    if not listing.columns:
        return []
    if stray := [image.origin for image in images if image not in listing.columns]:
        raise InputError(f"{some_of(stray)}: is in no row of the table of channels; give that table alone")
    return [{name: Channel(name, own) for name, own in listing.columns[image].items()} for image in images]


def _in_files(images: list[Entry], asked: Sequence[int | str]) -> list[Row]:
    """If the first holds several channels, all must hold as many. But a stain may have been saved in colour."""

    def names_in(image: Entry) -> Sequence[str]:
        stored = image.open(has_channels=True)
        return COLOURS if stored.is_colour or stored.palette is not None else list(map(str, range(stored.n_channels)))

    first = next(iter(contrasts.anatomical(images)))
    if len(names := names_in(first)) == 1:
        return []
    if names == COLOURS:
        scans = contrasts.channels_by_name(images)
        others = list(dict.fromkeys(name for _, name in scans))
        if any(isinstance(item, str) and _find(item, others) and not _find(item, names) for item in asked):
            return []
        if not asked and len({subject for subject, _ in scans}) < len(scans):
            way = f"if {some_of(others)} are channels of one subject, name them with {OPTION}"
            warn(f"each file counts as a subject, and its colours as the channels; {way}")
    for image in images:
        if (count := len(names_in(image))) != len(names):
            raise InputError(f"{image.origin}: has {counted(count, 'channel')}, but {first.origin} has {len(names)}")
    return [{name: Channel(name, image, index) for index, name in enumerate(names)} for image in images]


def _across_files(images: list[Entry]) -> list[Row]:
    rows: dict[object, Row] = {}
    images, spellings = contrasts.anatomical(images), dict[str, str]()
    for image, (subject, spelt) in zip(images, contrasts.channels_by_name(images), strict=True):
        name = spellings.setdefault(_plain(spelt), spelt)
        if (other := rows.setdefault(subject, {}).setdefault(name, Channel(name, image)).entry) is not image and other:
            cause = f"both seem to be the {name} of one subject"
            raise InputError(
                f"{other.origin} and {image.origin}: {cause}; list the files in a table, a column a channel"
            )
    return list(rows.values())


def _find(item: int | str, names: Sequence[str]) -> str | None:
    if isinstance(item, int) and not all(map(str.isdecimal, names)):
        return names[item] if 0 <= item < len(names) else None
    return next((name for name in names if _plain(name) == _plain(str(item))), None)


def _plain(name: str) -> str:
    """T1w is t1."""
    return re.sub(r"^(t[12]|pd)w$", r"\1", folded(name))


def _as_wanted(found: list[str], wanted: Sequence[int | str], origin: str) -> list[str]:
    chosen = []
    for item in wanted:
        if (name := _find(item, found)) is None:
            has = f"the channels are {some_of(found, 12)}" if len(found) > 1 else "there is only one"
            raise InputError(f"{origin}: has no channel {item!r}; {has}")
        if name in chosen:
            raise InputError(f"channel {name} is asked for twice")
        chosen.append(name)
    return chosen or found


def _as_known(
    found: list[str], wanted: Sequence[int | str], known: Sequence[str], origin: str, is_grouped: bool
) -> dict[str, str]:
    """For each of the atlas's channels, what the images call it, or ""."""
    own, theirs = ([_find(item, names) or "" for item in wanted] for names in (found, known))
    are_places = len(wanted) == len(known) and not known[0].isdecimal() and all(isinstance(x, int) for x in wanted)
    has, pairs = f"has {some_of(found, 12) if is_grouped else '1 channel'}, but the atlas has {some_of(known, 12)}", {}
    if wanted and theirs != list(known) and not are_places:  # so it is not what the atlas was fitted with
        if all(own) and len(own) == len(known) and (found[0].isdecimal() or not all(theirs)):
            pairs = dict(zip(known, own, strict=True))
        elif all(theirs) and (all(own) or len(found) == len(theirs)):
            pairs = dict(zip(theirs, own if all(own) else found, strict=True))
        else:
            raise InputError(f"{origin}: {has}, so {OPTION} cannot be {', '.join(map(str, wanted))}")
    elif any((pairs := {name: _find(name, found) or "" for name in known}).values()):
        if (spare := [name for name in found if name not in pairs.values()]) and not wanted:
            warn(f"passed over the channel {some_of(spare)}: the atlas has {some_of(known, 12)}")
    elif is_grouped and len(offered := own if wanted and all(own) else found) == len(known):
        if not any(name.isdecimal() for name in (offered[0], known[0])):
            warn(f"took the channels {some_of(offered, 12)} for the atlas's {some_of(known, 12)}, in that order")
        pairs = dict(zip(known, offered, strict=True))
    else:
        raise InputError(f"{origin}: {has}; say which it is with {OPTION}")
    return dict.fromkeys(known, "") | pairs
