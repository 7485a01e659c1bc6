"""The file from which a fit goes on, and what makes it the same fit.

It is a zip of one JSON header and .npy arrays in named parts, written and read one part at a time, so it may be
larger than memory. Reading it runs no code.
"""

import hashlib
import json
import zipfile
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from amala._arrays import Arrays
from amala._errors import InputError, interpreting, reading
from amala.execution.backends import run_each
from amala.execution.dask.connection import Cluster
from amala.io.inputs.sources import Source, read_reference
from amala.io.readers.arrays import read_member
from amala.io.storage import Metadata, atomic_path, require_version, to_json, write_member
from amala.pipeline.blocks import map_images, split_sources
from amala.pipeline.formats import encode_options, lasting_options
from amala.pipeline.migration import FORMAT_VERSION, upgrade_arrays, upgrade_metadata
from amala.pipeline.options import AtlasOptions
from amala.samplers.registry import SAMPLERS, get_sampler

_HEADER = "checkpoint.json"
_WAY_OUT = "resume with what it was made with, or delete it to start afresh"


def write_checkpoint(path: Path, header: Metadata, parts: Iterable[tuple[str, Arrays]]) -> None:
    """What was at `path` stays until the last part is on disk."""
    with atomic_path(path) as partial, zipfile.ZipFile(partial, "w") as archive:
        archive.writestr(_HEADER, to_json({"version": FORMAT_VERSION, **header}))
        for part, arrays in parts:
            for name, array in arrays.items():
                write_member(archive, f"{part}/{name}", array)


@contextmanager
def read_checkpoint(path: Path) -> Iterator[tuple[Metadata, Callable[[str], Arrays]]]:
    """The header and a reader of parts, in the current format. What the block finds wrong is blamed on the file."""
    with reading(path):
        archive = zipfile.ZipFile(path)
    with archive, interpreting(path):
        names = defaultdict(list)
        for member in archive.namelist():
            part, _, name = member.rpartition("/")
            names[part].append(name.removesuffix(".npy"))
        if _HEADER not in names[""]:
            raise InputError(f"{path}: is not an amala checkpoint")
        with reading(path):
            header = json.loads(archive.read(_HEADER))
        require_version(path, version := header["version"], FORMAT_VERSION)

        def read_part(part: str) -> Arrays:
            with reading(path):
                return upgrade_arrays(version, {name: read_member(archive, f"{part}/{name}") for name in names[part]})

        yield upgrade_metadata(version, header), read_part


def fingerprints(sources: Sequence[Source], n_jobs: int | None, cluster: Cluster) -> list[str]:
    batches = (sources[run.start : run.stop] for run in split_sources(sources, sources[0].header()[0]))
    return [mark for marks in run_each(_fingerprints, batches, n_jobs, cluster) for mark in marks]


def _fingerprints(sources: Sequence[Source], n_threads: int) -> list[str]:
    return map_images(Source.fingerprint, sources, sources[0].header()[0], n_threads)


def describe_options(options: AtlasOptions) -> Metadata:
    """As JSON values. The reference counts by its content, and a sampler by its settings."""
    values = lasting_options(options)
    sampler = get_sampler(options.sampler)
    values["sampler"] = next((name for name, known in SAMPLERS.items() if known == sampler), sampler)
    if options.reference is not None:
        image = read_reference(options.reference)
        content = image.grid.grid_to_world.tobytes() + repr(image.grid.shape).encode() + image.data.tobytes()
        values["reference"] = f"image {hashlib.sha256(content).hexdigest()[:16]}"
    described = encode_options(values)
    described["sampler"] = described["sampler"] or type(sampler).__name__  # the user's own
    return described


def require_same_options(path: Path, header: Metadata, options: AtlasOptions) -> None:
    if header["estimator"] != type(options).__name__:
        raise InputError(f"{path}: belongs to an {header['estimator']}, not an {type(options).__name__}")
    # An option that is newer than the file had its default then.
    before = describe_options(type(options)()) | header["options"]
    changes = [
        f"{name} was {before[name]!r} and is now {value!r}"
        for name, value in describe_options(options).items()
        if value != before[name]
    ]
    if changes:
        raise InputError(f"{path}: was made with other options ({', '.join(changes)}); {_WAY_OUT}")


def require_same_images(path: Path, before: Sequence[str], now: Sequence[str], sources: Sequence[Source]) -> None:
    """From the sources' fingerprints, so files may have been moved or renamed."""
    if list(before) == list(now):
        return
    known = set(before)
    new = [source.origin for source, mark in zip(sources, now, strict=True) if mark not in known]
    culprit = "".join(new[:1]) + (f" and {len(new) - 1} more" if len(new) > 1 else "")
    if len(before) != len(now):
        change = f"there were {len(before)} images and now are {len(now)}" + (f", with {culprit}" if new else "")
    elif new:
        change = f"the image, mask or labels of {culprit} changed, or the landmarks or covariates"
    else:
        change = "the order of the images changed"
    raise InputError(f"{path}: was made from other inputs ({change}); {_WAY_OUT}")
