"""What makes two fits the same fit, and the refusal to resume another one."""

import hashlib
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import amala
from amala._core.dispatch import INSTRUCTION_SET
from amala._errors import InputError
from amala.io.inputs.sources import Source, read_image
from amala.pipeline.formats import encode_options, lasting_options
from amala.pipeline.options import AtlasOptions
from amala.samplers.registry import SAMPLERS, get_sampler

_WAY_OUT = "resume with what it was made with, or delete it to start afresh"


def build() -> str:
    """The last bits of a result depend on these, and a Markov chain amplifies them."""
    return f"amala {amala.__version__} with {INSTRUCTION_SET} kernels"


def describe_options(options: AtlasOptions) -> dict[str, Any]:
    """As JSON values. The reference counts by its content, and a sampler by its settings."""
    values = lasting_options(options)
    sampler = get_sampler(options.sampler)
    values["sampler"] = next((name for name, known in SAMPLERS.items() if known == sampler), sampler)
    if options.reference is not None:
        image = read_image(options.reference)
        content = image.grid.grid_to_world.tobytes() + repr(image.grid.shape).encode() + image.data.tobytes()
        values["reference"] = f"image {hashlib.sha256(content).hexdigest()[:16]}"
    described = encode_options(values)
    described["sampler"] = described["sampler"] or type(sampler).__name__  # the user's own
    return described


def require_same_options(path: Path, header: Mapping[str, Any], options: AtlasOptions) -> None:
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
        change = f"the image, mask or labels of {culprit} changed"
    else:
        change = "the order of the images changed"
    raise InputError(f"{path}: was made from other inputs ({change}); {_WAY_OUT}")


def warn_of_other_build(what: str, other: str) -> None:
    if other != build():
        warnings.warn(
            f"{what} {other}, and this is {build()}. The fit goes on and is as valid, "
            "but it will not repeat bit for bit.",
            RuntimeWarning,
            stacklevel=2,
        )
