"""Fits that do not hold their images: streamed from disk under a memory cap, and on a local Dask cluster.

    python benchmarks/beyond_memory.py [streaming] [cluster] [iteration_costs]

Linux only. The cap is AMALA_MEMORY_LIMIT, and the peak of resident memory shows that it was kept.
"""

import os
import pickle
import resource
import tempfile
from pathlib import Path

import nibabel
import numpy as np
from common import data_folder, print_table, run_parts, timed
from scaling import in_fresh_processes

import amala
from amala._arrays import add_arrays
from amala.models.template import tasks
from amala.models.template.model import TemplateModel
from amala.pipeline.training import prepare, training_sources

N_IMAGES, SIDE, CAP = 1600, 256, 350e6


def capped_fit(folder: Path, cap: float | None) -> tuple[float, float, bytes]:
    if cap:
        os.environ["AMALA_MEMORY_LIMIT"] = f"{cap:.0f}"
    atlas = amala.Atlas(random_state=0, align="none", deformation="small", control_points=12)
    seconds = timed(atlas.fit, folder)[1]
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6, atlas.template_.tobytes()


def streaming() -> None:
    source = amala.Atlas(random_state=0, spacing=(64 / SIDE, 112 / SIDE)).fit(data_folder() / "callosum/train/images")
    with tempfile.TemporaryDirectory() as scratch:
        for number in range(N_IMAGES):
            [image] = source.sample(noise=True, random_state=number)
            nibabel.save(nibabel.Nifti1Image(image, np.eye(4)), Path(scratch, f"{number}.nii"))
        runs = {cap: in_fresh_processes(capped_fit, Path(scratch), cap)[0] for cap in (None, CAP)}
    print(f"\n{N_IMAGES} images, {N_IMAGES * image.nbytes / 1e6:.0f} MB in float32")
    rows = [
        (cap and cap / 1e6, seconds, round(peak), bits == runs[None][2]) for cap, (seconds, peak, bits) in runs.items()
    ]
    print_table(("cap, MB", "seconds", "peak, MB", "same bits"), rows)


def iteration_costs() -> None:
    """Of one block of heads at full size: what it computes, keeps, receives and sends."""
    options = amala.Atlas(n_jobs=1)
    sources = training_sources(options, sorted((data_folder() / "brains/train/images").iterdir())[:8], None, None)
    with prepare(options, sources) as training:
        phase, population = training.plan[-1], training.population
        parameters = TemplateModel(population, phase, 0, 1).enter(None).parameters
        arguments = {"parameters": parameters, "phase": phase, "stage": phase.schedule.stage(1)}
        (state, sums), seconds = timed(tasks.simulate, population.blocks[0], population.states[0], 1, **arguments)
    kept = 2 * population.blocks[0].images.nbytes + len(pickle.dumps(state))
    rows = {
        "seconds of one core": seconds,
        "MB kept on the worker": kept / 1e6,
        "MB of parameters received": len(pickle.dumps(arguments)) / 1e6,
        "MB of statistics returned": len(pickle.dumps(sums)) / 1e6,
        "seconds to add two such": timed(add_arrays, sums, sums)[1],
    }
    print_table(("one iteration, 8 heads", ""), rows.items())


def cluster() -> None:
    from distributed import Client, LocalCluster

    images = sorted((data_folder() / "hippocampus").glob("*/images/*"))[:100]
    atlas = amala.Atlas(random_state=0, n_jobs=1)
    alone = timed(atlas.fit, images)[1]
    expected = atlas.template_
    with LocalCluster(n_workers=2, threads_per_worker=1, dashboard_address=None) as local, Client(local) as client:
        seconds = timed(atlas.fit, images, client=client)[1]
    row = (alone, seconds, np.array_equal(atlas.template_, expected))
    print_table(("100 hippocampi, one thread, s", "two workers, s", "same bits"), [row])


if __name__ == "__main__":
    run_parts(__doc__, streaming, cluster, iteration_costs)
