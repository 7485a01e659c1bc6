"""How often 90 % intervals for a structure's volume hold the truth.

python benchmarks/intervals.py [simulated] [hippocampus]
"""

import numpy as np
from common import data_folder, print_table, run_parts

import amala
from amala.io.inputs.sources import collect_sources

N_DRAWS = 50
HEADER = ("images", "intervals", "cover", "half width", "typical error")


def summary(name: str, registrations: list, truths: list[np.ndarray]) -> tuple:
    """Widths and errors are medians, relative to the true volume. Voxels have a volume of 1."""
    rows = [
        (low, high, registration.volumes[label], np.count_nonzero(truth == label))
        for registration, truth in zip(registrations, truths, strict=True)
        for label, (low, high) in registration.volume_intervals().items()
    ]
    low, high, estimate, true = np.transpose(rows)
    covered, width, error = (low <= true) & (true <= high), (high - low) / 2 / true, np.abs(estimate / true - 1)
    return name, len(rows), f"{covered.mean():.0%}", f"{np.median(width):.1%}", f"{np.median(error):.1%}"


def simulated() -> None:
    """Images and labels are drawn from an atlas, and registered to it."""

    def rows():
        for name, count in (("callosum", 200), ("hippocampus", 20)):
            train = data_folder() / name / "train"
            options = {"temperature": 1, "align": "none", "normalize": False}
            source = amala.Atlas(random_state=0).fit(train / "images", labels=train / "labels")
            images, labels = source.sample(60, noise=True, return_labels=True)
            atlas = amala.Atlas(random_state=0, **options).fit(images, labels=labels)
            images, labels = atlas.sample(count, noise=True, return_labels=True, random_state=1)
            yield summary(f"simulated {name}", atlas.register(images, n_draws=N_DRAWS), labels)

    print_table(HEADER, rows())


def hippocampus() -> None:
    train, test = (data_folder() / "hippocampus" / split for split in ("train", "test"))
    atlas = amala.Atlas(random_state=0).fit(train / "images", labels=train / "labels")
    truths = [source.read_labels().data for source in collect_sources(test / "images", labels=test / "labels")]
    print_table(HEADER, [summary("real hippocampus", atlas.register(test / "images", n_draws=N_DRAWS), truths)])


if __name__ == "__main__":
    run_parts(__doc__, simulated, hippocampus)
