"""Whether a saved atlas is the result of the very fit that is asked for again."""

import hashlib
from collections.abc import Sequence
from pathlib import Path

from amala.io.inputs.sources import Source
from amala.io.storage import load_arrays
from amala.pipeline.checkpoint import fingerprints
from amala.pipeline.formats import KINDS, encode_options, lasting_options
from amala.pipeline.migration import FORMAT_VERSION
from amala.pipeline.options import AtlasOptions


def digest(marks: Sequence[str]) -> str:
    """One fingerprint for all the inputs of a fit."""
    return hashlib.sha256(" ".join(marks).encode()).hexdigest()


def difference(path: Path, options: AtlasOptions, sources: Sequence[Source]) -> str:
    """In a few words, or "" if there is none. A file without a digest is known by its subjects' names."""
    arrays, saved = load_arrays(path, tuple(KINDS), FORMAT_VERSION)
    now = encode_options(lasting_options(options))
    before = encode_options(lasting_options(AtlasOptions())) | saved["options"]  # a newer option had its default
    for values in (before, now):
        values.setdefault("formula", None)
    changes = [
        f"{name} was {before.get(name, 1)!r} and is now {now.get(name, 1)!r}"  # an Atlas has one component
        for name in before | now
        if before.get(name, 1) != now.get(name, 1)
    ]
    if changes:
        return f"other options ({', '.join(changes)})"
    if "inputs" in saved:
        is_same = saved["inputs"] == digest(fingerprints(sources, options.n_jobs, None))
    else:
        names = {name for key, column in arrays.items() if key.endswith("subjects.name") for name in column.tolist()}
        is_same = names == {source.name for source in sources}
    return "" if is_same else "other images, labels or masks, or other landmarks or covariates"
