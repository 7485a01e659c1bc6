"""The time and peak memory of a fit with labels, beside the estimate by which amala would refuse it.

    python benchmarks/memory.py brains [--zoom 2] [option=value ...]

--zoom 2 first resamples the files to half their voxel size. The options are those of amala.Atlas.
AMALA_DATA names the folder of data sets. Linux only.
"""

import resource
import tempfile
from pathlib import Path

import nibabel
import numpy as np
import psutil
from common import SCAN_SETS, data_folder, import_all, make_parser, parse_option, timed
from scipy import ndimage

import amala
from amala.pipeline.footprint import fit_bytes


def resample(source: Path, target: Path, zoom: int) -> None:
    finer = np.diag([1 / zoom] * 3 + [1])
    finer[:3, 3] = 0.5 / zoom - 0.5
    for kind, order in (("images", 1), ("labels", 0)):
        (target / kind).mkdir()
        for path in (source / kind).iterdir():
            image = nibabel.load(path)
            data = ndimage.zoom(np.asarray(image.dataobj), zoom, order=order, mode="nearest", grid_mode=True)
            nibabel.save(nibabel.Nifti1Image(data, image.affine @ finer), target / kind / path.name)


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument("set", choices=SCAN_SETS)
    parser.add_argument("options", nargs="*", type=parse_option)
    parser.add_argument("--zoom", type=int, default=1)
    arguments = parser.parse_intermixed_args()

    train = data_folder() / arguments.set / "train"
    with tempfile.TemporaryDirectory() as folder:
        if arguments.zoom > 1:
            resample(train, Path(folder), arguments.zoom)
            train = Path(folder)
        atlas = amala.Atlas(**{"random_state": 0, **dict(arguments.options)})
        import_all()
        before = psutil.Process().memory_info().rss
        seconds = timed(atlas.fit, train / "images", labels=train / "labels")[1]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    n_images, shape = len(atlas.subjects_["name"]), atlas.template_.shape
    estimate = fit_bytes(atlas, n_images, atlas.template_.size, len(atlas.variances_))[1]
    print(f"{n_images} images, a template of {' x '.join(map(str, shape))} voxels: {seconds:.1f} s")
    print(f"peak: {peak / 1e9:.2f} GB, of which {before / 1e9:.2f} GB before the fit")
    print(f"estimate, with that: {(before + estimate) / 1e9:.2f} GB")


if __name__ == "__main__":
    main()
