"""Several channels against one.

python benchmarks/channels.py [simulated] [elderly]
"""

import numpy as np
from common import data_folder, print_table, reference_labels, run_parts, timed
from overlap import dice
from scipy import ndimage

import amala


def complementary(n: int, seed: int, noise: float = 0.1, side: int = 64) -> tuple[np.ndarray, np.ndarray]:
    """Images (n, side, side, 2) and labels of six discs under smooth warps. Each channel shows three, in a body."""
    rng, voxels = np.random.default_rng(seed), np.indices((side, side), dtype=float)
    fields = ndimage.gaussian_filter(rng.standard_normal((n, 2, side, side)), (0, 0, side / 12, side / 12), mode="wrap")
    points = (voxels + 0.03 * side * fields / fields.std()) / side - 0.5
    images, labels = np.zeros((n, side, side, 2)), np.zeros((n, side, side), np.uint8)

    def disc(centre: np.ndarray, radius: float) -> np.ndarray:
        return np.clip(side * (radius - np.linalg.norm(points - centre[:, None, None], axis=1)) + 0.5, 0, 1)

    for number in range(6):
        inside = disc(0.26 * np.array([np.cos(number * np.pi / 3), np.sin(number * np.pi / 3)]), 0.09)
        images[..., number // 3] += inside
        labels[inside > 0.5] = number + 1
    images += 0.4 * disc(np.zeros(2), 0.43)[..., None]
    return (images + noise * rng.standard_normal(images.shape)).astype(np.float32), labels


def mean_dice(truths: list[np.ndarray], found: list[amala.Registration], minimum_voxels: int = 100) -> float:
    pairs = zip(truths, found, strict=True)
    return float(np.mean([np.mean(list(dice(truth, one.labels, minimum_voxels).values())) for truth, one in pairs]))


def simulated() -> None:
    (images, labels), (new, truths) = complementary(30, 0), complementary(30, 1)
    gaps = images.copy()
    gaps[::3, ..., 0] = gaps[1::3, ..., 1] = np.nan

    def row(name: str, train: np.ndarray, channel: int | str) -> tuple:
        atlas = amala.Atlas(channel=channel, random_state=0).fit(train, labels=labels)
        return name, f"{mean_dice(list(truths), atlas.register(new), 1):.3f}"

    cases = [("the first", images, 0), ("the second", images, 1), ("both", images, "all")]
    print_table(("channels", "Dice"), (row(*case) for case in [*cases, ("both; two in three lack one", gaps, "all")]))


def elderly() -> None:
    train, test = data_folder() / "elderly/train", data_folder() / "elderly/test"
    truths = {"images": [one.data for one in reference_labels("elderly", "test")]}
    truths["flair"] = [one.data for one in reference_labels("elderly", "test", "flair", "flair_labels")]

    def rows(fitted: list[str], registered: list[list[str]]) -> list[tuple]:
        atlas = amala.Atlas(channel="all" if len(fitted) > 1 else None, random_state=0)
        seconds = timed(atlas.fit, [train / name for name in fitted], labels=train / "labels")[1]
        slopes = (np.abs(np.diff(x, axis=0)).mean(axis=(0, 1, 2)) for x in (atlas.template_, atlas.mean_))
        sharpness = ", ".join(f"{ratio:.1f}" for ratio in np.atleast_1d(np.divide(*slopes)))
        overlaps = [mean_dice(truths[own[0]], atlas.register([test / name for name in own])) for own in registered]
        return [
            (" + ".join(fitted), f"{seconds:.0f}", sharpness, " + ".join(own), f"{overlap:.3f}")
            for own, overlap in zip(registered, overlaps, strict=True)
        ]

    both = ["images", "flair"]
    header = "atlas", "fit, s", "slope over the plain mean's", "registered", "Dice"
    print_table(header, [*rows(["images"], [["images"]]), *rows(both, [both, ["images"], ["flair"]])])


if __name__ == "__main__":
    run_parts(__doc__, simulated, elderly)
