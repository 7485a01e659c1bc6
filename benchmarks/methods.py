"""amala and its peers behind one interface: build a template, vote labels into it, carry them to a subject.

Only `fit` and `register` are timed. amala's fit includes its vote; the peers vote afterwards, for free.
"""

from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

ROUNDS = 3
MOST_SOFT_LABELS = 8  # with so few, the peers' votes are interpolated linearly, as amala's always are

Pull = Callable[[Any, bool], np.ndarray]  # (image, is it a label map) -> its voxels on the other grid


class Amala:
    def __init__(self, n_threads: int, **options: Any) -> None:
        import amala

        self.atlas = amala.Atlas(**{"random_state": 0, "n_jobs": n_threads, **options})

    def fit(self, images: Sequence[Path], labels: Sequence[Path]) -> None:
        self.atlas.fit(images, labels=labels)

    def vote(self, images: Sequence[Path], labels: Sequence[Path]) -> None:
        """Done by the fit."""

    def register(self, images: Sequence[Path]) -> list[np.ndarray]:
        return [registration.labels for registration in self.atlas.register(images)]

    def read_labels(self, path: Path) -> np.ndarray:
        from amala.io.inputs.sources import read_label_map

        return read_label_map(path).data


class Ants:
    """`ants.build_template` and SyN with their defaults."""

    def __init__(self, n_threads: int) -> None:
        import ants

        self.ants, self.options = ants, {"type_of_transform": "SyN"}

    def fit(self, images: Sequence[Path], labels: Sequence[Path]) -> None:
        scans = list(map(self.read_scaled, images))
        self.template = self.ants.build_template(self.start(scans), scans, ROUNDS, **self.options)

    def vote(self, images: Sequence[Path], labels: Sequence[Path]) -> None:
        maps = list(map(self.read, labels))
        values = np.unique(np.concatenate([np.unique(one.numpy()) for one in maps]))
        self.values, self.votes = values, np.zeros((len(values), *self.template.shape), np.float32)
        for image, own in zip(images, maps, strict=True):
            pull = self.onto_template(self.read_scaled(image))
            if len(values) <= MOST_SOFT_LABELS:
                self.votes += [pull((own == value).clone("float"), False) for value in values]
            else:
                self.votes += np.equal.outer(values, pull(own, True))

    def register(self, images: Sequence[Path]) -> list[np.ndarray]:
        like = self.template.new_image_like
        winners = like(self.values[self.votes.argmax(axis=0)])

        def carry(pull: Pull) -> np.ndarray:
            if len(self.values) > MOST_SOFT_LABELS:
                return pull(winners, True)
            return self.values[np.argmax([pull(like(votes), False) for votes in self.votes], axis=0)]

        return [carry(self.onto_subject(self.read_scaled(image))).astype(int) for image in images]

    def read_labels(self, path: Path) -> np.ndarray:
        return self.read(path).numpy().astype(int)

    def read(self, path: Path) -> Any:
        return self.ants.image_read(str(path))

    def read_scaled(self, path: Path) -> Any:
        image = self.read(path)
        low, high = np.percentile(image.numpy(), [0.5, 99.5])
        return (image - float(low)) / float(high - low)

    def start(self, scans: Sequence[Any]) -> Any:
        return None

    def onto_template(self, scan: Any) -> Pull:
        return self._pull(self.template, self._match(scan)["fwdtransforms"], None)

    def onto_subject(self, scan: Any) -> Pull:
        transforms = self._match(scan)["invtransforms"]
        return self._pull(scan, transforms, [name.endswith(".mat") for name in transforms])

    def _match(self, scan: Any) -> dict:
        return self.ants.registration(self.template, scan, **self.options)

    def _pull(self, fixed: Any, transforms: list[str], inverted: list[bool] | None) -> Pull:
        def pull(image: Any, is_labels: bool) -> np.ndarray:
            interpolator = "genericLabel" if is_labels else "linear"
            return self.ants.apply_transforms(fixed, image, transforms, interpolator, whichtoinvert=inverted).numpy()

        return pull


class TunedAnts(Ants):
    """Cross-correlation, no affine step, and the images centred in a common box beforehand."""

    def __init__(self, n_threads: int) -> None:
        super().__init__(n_threads)
        self.options = {"type_of_transform": "SyNOnly", "syn_metric": "CC", "syn_sampling": 2}

    def read(self, path: Path) -> Any:
        return self._centred(super().read(path))

    def start(self, scans: Sequence[Any]) -> Any:
        shape = np.max([scan.shape for scan in scans], axis=0)
        box = self.ants.from_numpy(np.zeros(shape, np.float32), None, scans[0].spacing, scans[0].direction)
        box = self._centred(box)
        return _mean_like(box, (self.ants.resample_image_to_target(scan, box).numpy() for scan in scans))

    def _centred(self, image: Any) -> Any:
        image.set_origin((-image.direction @ (np.array(image.shape) // 2 * image.spacing)).tolist())
        return image


class Elastix(TunedAnts):
    """elastix's affine and B-spline maps, at two resolutions. One round of averaging builds the template."""

    def __init__(self, n_threads: int) -> None:
        import itk

        super().__init__(n_threads)
        self.itk, self.n_threads, self.maps = itk, n_threads, itk.ParameterObject.New()
        for kind in ("affine", "bspline"):
            self.maps.AddParameterMap(self.maps.GetDefaultParameterMap(kind, 2, 8.0))
        # The default map's bending penalty takes most of the time, half a minute an image.
        self.maps.SetParameter(1, "Metric", "AdvancedMattesMutualInformation")
        self.maps.SetParameter("Registration", "MultiResolutionRegistration")
        self.maps.SetParameter("FinalBSplineInterpolationOrder", "1")

    def fit(self, images: Sequence[Path], labels: Sequence[Path]) -> None:
        scans = list(map(self.read_scaled, images))
        self.template = self.start(scans)
        self.pulls = [self._elastix(self.template, scan) for scan in scans]
        warped = (pull(scan, False) for pull, scan in zip(self.pulls, scans, strict=True))
        self.template = _mean_like(self.template, warped)

    def onto_template(self, scan: Any) -> Pull:
        """For the vote, which takes the training images in order and reuses their warps."""
        return self.pulls.pop(0)

    def onto_subject(self, scan: Any) -> Pull:
        return self._elastix(scan, self.template)

    def _elastix(self, fixed: Any, moving: Any) -> Pull:
        transform = self.itk.elastix_registration_method(
            self._to_itk(fixed),
            self._to_itk(moving),
            parameter_object=self.maps,
            number_of_threads=self.n_threads,
        )[1]

        def pull(image: Any, is_labels: bool) -> np.ndarray:
            assert not is_labels, "only sets with few labels are run with elastix"
            return self.itk.array_from_image(self.itk.transformix_filter(self._to_itk(image), transform)).T

        return pull

    def _to_itk(self, image: Any) -> Any:
        converted = self.itk.image_from_array(np.ascontiguousarray(image.numpy().T))
        converted.SetOrigin(image.origin)
        converted.SetSpacing(image.spacing)
        converted.SetDirection(self.itk.matrix_from_array(np.ascontiguousarray(image.direction)))
        return converted


def _mean_like(image: Any, arrays: Iterable[np.ndarray]) -> Any:
    return image.new_image_like(np.mean(list(arrays), axis=0, dtype=np.float32))


METHODS = {"amala": Amala, "ants": Ants, "ants-tuned": TunedAnts, "elastix": Elastix}
