"""The layout of the Medical Segmentation Decathlon and nnU-Net: imagesTr, labelsTr, imagesTs and dataset.json."""

import json
import os
import re
from collections import defaultdict
from pathlib import Path
from typing import Any

from amala._errors import InputError
from amala._feedback import some_of, warn
from amala.io.inputs import folders
from amala.io.inputs.conventions import IMAGE, LABELS
from amala.io.inputs.entries import Entry
from amala.io.inputs.findings import pass_over
from amala.io.inputs.tables import Row, rows_in_memory

DESCRIPTION = "dataset.json"
FOLDERS = {IMAGE: "imagesTr", LABELS: "labelsTr"}
_MOST_CHANNELS = 8  # without a description, more are likelier the frames of a film


def is_root(folder: Path) -> bool:
    return (folder / FOLDERS[IMAGE]).is_dir()


def training_rows(root: Path) -> list[Row] | None:
    """The pairs that the Decathlon lists. nnU-Net lists none, or names that lack their channel."""
    records = _description(root).get("training")
    if not isinstance(records, list) or not all(isinstance(record, dict) for record in records):
        return None
    return rows_in_memory([record for record in records if (root / str(record.get("image"))).is_file()])


def survey_root(root: Path, images: list[Entry]) -> None:
    """Say what the folder has, or should have, beside these training images."""
    description, taken = _description(root), {image.path for image in images}
    files = folders.contents(root / FOLDERS[IMAGE]).files
    pass_over([str(file) for file in files if Path(os.path.abspath(file)) not in taken], f"not in {DESCRIPTION}")
    tests = [str(home) for home in sorted(root.glob("images*")) if home.name != FOLDERS[IMAGE] and any(home.glob("*"))]
    pass_over(tests, "only the training images are read; name that folder to use it")
    cases = {case for case, _ in channels_of(images)[0]} or {image.stem for image in images}
    if (expected := str(description.get("numTraining", ""))).isdecimal() and int(expected) != len(cases):
        records = description.get("training")
        listed = (
            [str(each.get("image")) for each in records if isinstance(each, dict)] if isinstance(records, list) else []
        )
        absent = [name for name in listed if Entry.of_file(Path(name)).stem not in cases]
        which = f"; it lacks {some_of(absent)}" if absent else ""
        warn(f"{root}: has {len(cases)} training images where {DESCRIPTION} promises {expected}{which}")


def channels_of(images: list[Entry]) -> tuple[list[tuple[str, str]], bool]:
    """The case and the channel in each name, as in liver_3_0000, and whether they are so beyond doubt.

    Plain numbering looks the same (sample_0000, sample_0001), and gives an empty list.
    """
    found = [re.fullmatch(r"(.+)(_\d{4})", image.stem) for image in images]
    if not images or not all(found) or images[0].path is None:
        return [], False
    names = [(each[1], each[2]) for each in found if each]
    cases = defaultdict(set)
    for case, channel in names:
        cases[case].add(int(channel[1:]))
    home, last = images[0].path.parent, max(map(max, cases.values()))
    is_in_layout = re.fullmatch("images[A-Z].*", home.name) is not None
    description = _description(home.parent) if is_in_layout else {}
    if isinstance(channels := description.get("channel_names", description.get("modality")), dict):
        return (names, True) if last < len(channels) else ([], False)
    is_regular = len(cases) > 1 and last < _MOST_CHANNELS
    if not is_in_layout:
        is_regular &= all(case[-1].isdecimal() and len(own) == last + 1 for case, own in cases.items())
    return (names, is_in_layout) if is_regular else ([], False)


def _description(root: Path) -> dict[str, Any]:
    file = root / DESCRIPTION
    try:
        description = json.loads(file.read_bytes()) if file.is_file() else {}
    except (ValueError, RecursionError) as error:
        raise InputError(f"{file}: is not valid JSON ({error}); mend it or remove it") from error
    return description if isinstance(description, dict) else {}
