"""amala and its peers behind one interface: build a template, vote labels into it, carry them to a subject.

Only `fit` and `register` are timed. amala's fit includes its vote; the peers vote afterwards, for free. All read the
files with amala's readers. A map is a SimpleITK transform, from the grid that is wanted to the image that is pulled.
"""

import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import SimpleITK as sitk

import amala
from amala.io.inputs.sources import Source, collect_sources

ROUNDS = 3
MOST_SOFT_LABELS = 8  # with so few, the peers' votes are interpolated linearly, as amala's always are
LEAST_SLICES = 32  # Greedy's pyramid needs about so many along every axis


def sources_in(folder: Path) -> list[Source]:
    return collect_sources(folder / "images", labels=folder / "labels")


def as_itk(image: Any) -> sitk.Image:
    converted, grid = sitk.GetImageFromArray(np.ascontiguousarray(image.data.T), isVector=False), image.grid
    converted.SetSpacing(grid.spacing.tolist())
    converted.SetOrigin(grid.grid_to_world[:-1, -1].tolist())
    converted.SetDirection((grid.grid_to_world[:-1, :-1] / grid.spacing).ravel().tolist())
    return converted


def like(image: sitk.Image, voxels: np.ndarray) -> sitk.Image:
    converted = sitk.GetImageFromArray(voxels, isVector=False)
    converted.CopyInformation(image)
    return converted


def pull(image: sitk.Image, grid: sitk.Image, transform: sitk.Transform, is_labels: bool = False) -> np.ndarray:
    return sitk.GetArrayFromImage(
        sitk.Resample(image, grid, transform, sitk.sitkLabelLinear if is_labels else sitk.sitkLinear)
    )


def centre_of(image: sitk.Image) -> np.ndarray:
    return np.array(image.TransformContinuousIndexToPhysicalPoint([size // 2 for size in image.GetSize()]))


def field_map(field: sitk.Image) -> sitk.Transform:
    return sitk.DisplacementFieldTransform(sitk.Cast(field, sitk.sitkVectorFloat64))


class Amala:
    def __init__(self, n_threads: int, **options: Any) -> None:
        self.atlas = amala.Atlas(**{"random_state": 0, "n_jobs": n_threads, **options})

    def fit(self, folder: Path) -> None:
        self.atlas.fit(folder / "images", labels=folder / "labels")

    def vote(self, folder: Path) -> None:
        """Done by the fit."""

    def register(self, folder: Path) -> list[np.ndarray]:
        return [registration.labels for registration in self.atlas.register(folder / "images")]


class Peer:
    """Rounds of registering every image to the running mean, which starts as the plain mean in a common box."""

    n_rounds, percentiles = ROUNDS, (2, 98)
    is_centred = True  # whether the images' centres are made to coincide beforehand

    def match(self, scan: sitk.Image) -> sitk.Transform:
        """From the template to a scan."""
        raise NotImplementedError

    def match_back(self, scan: sitk.Image) -> sitk.Transform:
        """From a scan to the template."""
        raise NotImplementedError

    def fit(self, folder: Path) -> None:
        scans = self.scans_in(folder)
        self.template = self.plain_mean(scans)
        for _ in range(self.n_rounds):
            self.maps = list(map(self.match, scans))
            warped = [pull(scan, self.template, own) for scan, own in zip(scans, self.maps, strict=True)]
            self.template = like(self.template, np.mean(warped, axis=0))

    def vote(self, folder: Path) -> None:
        labels = [self.placed(source.read_labels()) for source in sources_in(folder)]
        self.values = np.unique(np.concatenate([np.unique(sitk.GetArrayViewFromImage(own)) for own in labels]))
        self.votes = np.zeros((len(self.values), *self.template.GetSize()[::-1]), np.float32)
        for own, transform in zip(labels, self.maps, strict=True):
            if len(self.values) <= MOST_SOFT_LABELS:
                masks = (sitk.Cast(own == int(value), sitk.sitkFloat32) for value in self.values)
                self.votes += [pull(mask, self.template, transform) for mask in masks]
            else:
                self.votes += np.equal.outer(self.values, pull(own, self.template, transform, True))

    def register(self, folder: Path) -> list[np.ndarray]:
        winners = like(self.template, self.values[self.votes.argmax(axis=0)])

        def carry(scan: sitk.Image) -> np.ndarray:
            transform = self.match_back(scan)
            if len(self.values) > MOST_SOFT_LABELS:
                return pull(winners, scan, transform, True)
            return self.values[np.argmax([pull(like(winners, own), scan, transform) for own in self.votes], axis=0)]

        return [carry(scan).T for scan in self.scans_in(folder)]

    def scans_in(self, folder: Path) -> list[sitk.Image]:
        def scaled(image: sitk.Image) -> sitk.Image:
            voxels = np.nan_to_num(sitk.GetArrayViewFromImage(image))
            low, high = np.percentile(voxels, self.percentiles).tolist()
            return like(image, np.clip((voxels - low) / (high - low), 0, 1))

        return [scaled(self.placed(source.read())) for source in sources_in(folder)]

    def placed(self, image: Any) -> sitk.Image:
        converted = as_itk(image)
        if self.is_centred:
            converted.SetOrigin((converted.GetOrigin() - centre_of(converted)).tolist())
        return converted

    def plain_mean(self, scans: Sequence[sitk.Image]) -> sitk.Image:
        spacing = np.median([scan.GetSpacing() for scan in scans], axis=0)
        size = np.max([np.multiply(scan.GetSize(), scan.GetSpacing()) for scan in scans], axis=0) / spacing
        box = sitk.Image(np.rint(size).astype(int).tolist(), sitk.sitkFloat32)
        box.SetSpacing(spacing.tolist())
        box.SetDirection(scans[0].GetDirection())
        box.SetOrigin((-centre_of(box)).tolist())
        identity = sitk.TranslationTransform(box.GetDimension())
        return like(box, np.mean([pull(scan, box, identity) for scan in scans], axis=0))


class Greedy(Peer):
    """With its usual setting by default, and in single precision, which is its faster."""

    def __init__(
        self,
        n_threads: int,
        affine: bool = True,
        steps: str = "100x50x10",
        smoothing: float = 1.732,
        diffusion: float = 0.707,
        radius: int = 2,
    ) -> None:
        import picsl_greedy

        self.kinds = {2: picsl_greedy.GreedyFloat2D, 3: picsl_greedy.GreedyFloat3D}
        self.n_threads, self.is_affine, self.radius = n_threads, affine, radius
        self.warping = f"-n {steps} -s {smoothing}vox {diffusion}vox"

    def match(self, scan: sitk.Image) -> sitk.Transform:
        affine, greedy = self._run(scan, "")
        return sitk.CompositeTransform([affine, field_map(greedy["warp"])])

    def match_back(self, scan: sitk.Image) -> sitk.Transform:
        affine, greedy = self._run(scan, "-oinv inverse", inverse=None)
        return sitk.CompositeTransform([field_map(greedy["inverse"]), affine.GetInverse()])

    def _run(self, scan: sitk.Image, more: str, **outputs: None) -> tuple[sitk.Transform, Any]:
        ndim, log = scan.GetDimension(), io.StringIO()
        greedy, matrix = self.kinds[ndim](), np.eye(ndim + 1)
        fixed, moving = map(self._thickened, (self.template, scan))
        common = f"-threads {self.n_threads} -V 0 -i fixed moving -m NCC {'x'.join([str(self.radius)] * ndim)}"
        if self.is_affine:
            command = f"{common} -a -dof 12 -ia-image-centers -n 100x50x0 -o affine"
            greedy.execute(command, log, log, fixed=fixed, moving=moving, affine=None)
            matrix, more = greedy["affine"], f"{more} -it affine"
        else:
            moving = sitk.Resample(moving, fixed)
            outputs = {**outputs, "fixed": fixed, "moving": moving}
        greedy.execute(f"{common} {self.warping} -o warp {more}", log, log, warp=None, **outputs)
        flip = np.diag([-1, -1, 1, 1] if ndim == 3 else [-1, -1, 1])  # its matrices are in RAS
        matrix = flip @ matrix @ flip
        return sitk.AffineTransform(matrix[:-1, :-1].ravel().tolist(), matrix[:-1, -1].tolist()), greedy

    def _thickened(self, image: sitk.Image) -> sitk.Image:
        factors = [max(LEAST_SLICES // size, 1) for size in image.GetSize()]
        return sitk.Expand(image, factors) if max(factors) > 1 else image


class Ants(Peer):
    """`ants.build_template` and SyN with their defaults."""

    percentiles, is_centred = (0.5, 99.5), False

    def __init__(self, n_threads: int) -> None:
        import ants

        self.ants, self.options = ants, {"type_of_transform": "SyN"}

    def fit(self, folder: Path) -> None:
        self.scans = self.scans_in(folder)
        start = self.ants.from_sitk(self.plain_mean(self.scans)) if self.is_centred else None
        scans = list(map(self.ants.from_sitk, self.scans))
        self.template = self.ants.to_sitk(self.ants.build_template(start, scans, ROUNDS, **self.options))

    def vote(self, folder: Path) -> None:
        self.maps = list(map(self.match, self.scans))
        super().vote(folder)

    def match(self, scan: sitk.Image) -> sitk.Transform:
        warp, affine = self._run(scan)["fwdtransforms"]
        return sitk.CompositeTransform([sitk.ReadTransform(affine), field_map(sitk.ReadImage(warp))])

    def match_back(self, scan: sitk.Image) -> sitk.Transform:
        affine, warp = self._run(scan)["invtransforms"]
        return sitk.CompositeTransform([field_map(sitk.ReadImage(warp)), sitk.ReadTransform(affine).GetInverse()])

    def _run(self, scan: sitk.Image) -> dict:
        return self.ants.registration(*map(self.ants.from_sitk, (self.template, scan)), **self.options)


class TunedAnts(Ants):
    """Cross-correlation, no affine step, and the images centred in a common box beforehand."""

    is_centred = True

    def __init__(self, n_threads: int) -> None:
        super().__init__(n_threads)
        self.options = {
            "type_of_transform": "SyNOnly",
            "initial_transform": "Identity",
            "syn_metric": "CC",
            "syn_sampling": 2,
            "reg_iterations": (40, 20, 10),
        }


class Elastix(Peer):
    """elastix's affine and B-spline maps, at two resolutions. One round of averaging builds the template."""

    n_rounds = 1

    def __init__(self, n_threads: int) -> None:
        import itk

        self.itk, self.n_threads, self.parameters = itk, n_threads, itk.ParameterObject.New()
        for kind in ("affine", "bspline"):
            self.parameters.AddParameterMap(self.parameters.GetDefaultParameterMap(kind, 2, 8.0))
        # The default map's bending penalty takes most of the time, half a minute an image.
        self.parameters.SetParameter(1, "Metric", "AdvancedMattesMutualInformation")
        self.parameters.SetParameter("Registration", "MultiResolutionRegistration")
        self.parameters.SetParameter("FinalBSplineInterpolationOrder", "1")

    def match(self, scan: sitk.Image) -> sitk.Transform:
        return self._run(self.template, scan)

    def match_back(self, scan: sitk.Image) -> sitk.Transform:
        return self._run(scan, self.template)

    def _run(self, fixed: sitk.Image, moving: sitk.Image) -> sitk.Transform:
        images = list(map(self._converted, (fixed, moving)))
        options = {"parameter_object": self.parameters, "number_of_threads": self.n_threads}
        found = self.itk.elastix_registration_method(*images, **options)[1]
        vectors = self.itk.array_from_image(self.itk.transformix_deformation_field(images[1], found))
        field = sitk.GetImageFromArray(vectors, isVector=True)
        field.CopyInformation(fixed)
        return field_map(field)

    def _converted(self, image: sitk.Image) -> Any:
        converted = self.itk.image_from_array(sitk.GetArrayFromImage(image))
        converted.SetOrigin(image.GetOrigin())
        converted.SetSpacing(image.GetSpacing())
        converted.SetDirection(self.itk.matrix_from_array(np.reshape(image.GetDirection(), (image.GetDimension(), -1))))
        return converted


METHODS = {"amala": Amala, "greedy": Greedy, "ants": Ants, "ants-tuned": TunedAnts, "elastix": Elastix}
