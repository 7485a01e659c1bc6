"""From what older versions stored to the current format. The numbers here are history: never change one.

Format 1 left out constants that give its numbers their meaning, and a checkpoint's plan.
"""

import math
from dataclasses import replace

import numpy as np

from amala._arrays import Arrays, nest
from amala.imaging.alignment.frame import Frame
from amala.imaging.defaults import Preparation
from amala.io.storage import Metadata, require_version
from amala.models.template.parameters import Parameters
from amala.models.template.resolution import resolution_of
from amala.models.template.settings import Settings

FORMAT_VERSION = 2
PREPARATION_1 = Preparation(4_000, 0.3, -2.0, 3.0, 48, 32, 0.1, 0.6, 2.5, 0.05, False, False)


Saved = tuple[int, Arrays, Metadata]  # a model in the format of that version


def upgrade(name: object, saved: Saved) -> tuple[Arrays, Settings]:
    version, arrays, metadata = saved
    require_version(name, version, FORMAT_VERSION)
    if version == 1 and "seed" in metadata:
        atlases = (name.removesuffix("parameters.raster") for name in arrays if name.endswith("parameters.raster"))
        arrays = arrays | {f"{atlas}seed": np.array(str(metadata["seed"])) for atlas in atlases}
    return upgrade_arrays(version, arrays), Settings.from_dict(upgrade_metadata(version, metadata)["settings"])


def upgrade_metadata(version: int, metadata: Metadata) -> Metadata:
    """Of a model, or the header of a checkpoint."""
    if version == 1:
        metadata = metadata | {"settings": complete_settings(metadata["settings"])}
        metadata |= {"plan": _plan(metadata)} if "phases" in metadata else {}
    return metadata


def upgrade_arrays(version: int, arrays: Arrays) -> Arrays:
    """Of a model, or of one part of a checkpoint."""
    if version == 1:
        preparation = {name: np.array(value) for name, value in PREPARATION_1._asdict().items()}
        frames = (name.removesuffix("rounded_motion") for name in arrays if name.endswith("rounded_motion"))
        arrays = arrays | nest({f"{frame}preparation": preparation for frame in frames})
        if "phase" in arrays:  # the progress of a fit, which had three traces fewer
            history = arrays["history"]
            arrays["history"] = np.concatenate([history, np.full((*history.shape[:-1], 3), np.nan)], axis=-1)
        if "phase" in arrays and "weights" in arrays:  # the progress of a mixture
            arrays |= nest({"parameters": arrays})
    return arrays


def complete_settings(settings: Metadata) -> Metadata:
    shape, counts = settings["shape"], settings["control_points"]
    extent, n_voxels, dim = np.multiply(shape, settings["voxel"]), math.prod(shape), len(shape) * math.prod(counts)
    spacing, longest = float(np.median(extent / counts)), extent.max()
    n_octaves = max(round(np.log2(longest / 4 / (0.8 * spacing))), 0) + 1
    widths = [0.8 * spacing * 2.0**octave for octave in range(n_octaves)]
    shrinks = [shrink for shrink, least in ((16, 192), (8, 96), (4, 32), (2, 16)) if longest >= least]
    return settings | {
        "channels": [],
        "temperature_power": 0.25,
        "most_temperature": 10,
        "learns_spectrum": False,
        "learns_weight": False,
        "kernel_width": 1.0,
        "prior_widths": widths,
        "prior_sizes": widths,
        "highest_frequency": None if dim <= 700 else np.pi / spacing,
        "most_dense": dim if dim <= 700 else int(np.clip(1.5 * np.sqrt(n_voxels), 96, 480)),
        "n_squarings": 3,
        "few_nodes": 9,
        "margin": 3,
        "refinement": 2 if n_voxels <= 1024 else 1,
        "longest_kernel_axis": None,
        "most_exact_voxels": None,
        "shrinks": shrinks,
        "shortest_axis": 8,
        "coarse_spacing": 2.0,
        "coarse_caution": 1.0,
        "search_rounds": [1] * (len(shrinks) + 1),
        "search_annealing": [4.0] * bool(shrinks) + [1.0] * max(len(shrinks), 1),
        "search_steps": 14,
        "search_caution": 0.0,
        "shading_width": 4.5,
        "least_shading_width": 0.0,
        "last_shading_width": None,
        "shading_blend": 0.6,
        "shading_ridge": 0.1,
    }


def _plan(header: Metadata) -> list[Metadata]:
    options, (*ascents, last) = header["options"], header["phases"]
    plan: list[Metadata] = []
    for shrink, phase in zip([*header["settings"]["shrinks"], 1], ascents, strict=False):
        count = phase["iterations"]
        schedule = {"n_iterations": count, "n_burn_in": count, "decay": 0.6}
        steps: Metadata = {"ascent": 4 if shrink > 1 else 5, "n_steps": 1, "annealing": 1.0 if plan else 4.0}
        plan.append({"shrink": shrink, "schedule": schedule, "n_held": count, "per_image_metric": False, **steps})
    n, is_small = last["iterations"], last["dim"] <= 100 and sum(header["block_sizes"]) <= 256
    metric = {"per_image_metric": is_small if options["metric"] == "auto" else options["metric"] == "per-image"}
    schedule = {"n_iterations": n, "n_burn_in": n // 2, "decay": 0.6}
    steps = {"ascent": None, "n_steps": options["n_steps"] or 3, "annealing": 1.0}
    return [*plan, {"shrink": 1, "schedule": schedule, "n_held": 0 if ascents else n // 4, **metric, **steps}]


def unpickled_frame(old: Frame) -> Frame:
    """Version 0.1 pickled its objects field by field. They arrive with those fields, whatever their classes' now."""
    return replace(old, preparation=PREPARATION_1)


def unpickled_parameters(old: object) -> Parameters:
    values = vars(old)
    covariance = {f"covariance_{name}": part[0] for name, part in vars(values["covariance"]).items()}
    settings = Settings.from_dict(complete_settings(vars(values["level"])))
    return Parameters.from_arrays(values | covariance, resolution_of(settings, 1))
