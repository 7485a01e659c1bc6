"""Dice of the atlas's labels on held-out subjects, and the time that the fit took.

    python benchmarks/overlap.py hippocampus [option=value ...]

The options are those of amala.Atlas. AMALA_DATA names the folder of data sets.
"""

import argparse
import ast
import os
import time
from pathlib import Path

import numpy as np

import amala
from amala.imaging.labels import dice
from amala.imaging.sources import Source, collect_sources


def subjects(name: str, split: str) -> list[Source]:
    folder = Path(os.environ["AMALA_DATA"], name, split)
    return collect_sources(folder / "images", labels=folder / "labels")


def mean_dice(truth: np.ndarray, estimate: np.ndarray) -> float:
    """Over the structures of at least 100 voxels."""
    return float(np.mean(list(dice(truth, estimate, 100).values())))


def parse_option(text: str) -> tuple[str, object]:
    name, value = text.split("=", 1)
    try:
        return name, ast.literal_eval(value)
    except (ValueError, SyntaxError):
        return name, value


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("set", choices=["callosum", "hippocampus", "brains"])
    parser.add_argument("options", nargs="*", type=parse_option)
    parser.add_argument("--split", default="test", help="the folder of subjects to score")
    arguments = parser.parse_args()

    train = Path(os.environ["AMALA_DATA"], arguments.set, "train")
    atlas = amala.Atlas(**{"random_state": 0, **dict(arguments.options)})
    wall, cpu = time.perf_counter(), time.process_time()
    atlas.fit(train / "images", labels=train / "labels")
    print(f"fit: {time.perf_counter() - wall:.2f} s, {time.process_time() - cpu:.2f} s of CPU")

    held_out = subjects(arguments.set, arguments.split)
    registrations = atlas.register([source.origin for source in held_out])
    scores = [mean_dice(s.read_labels().data, r.labels) for s, r in zip(held_out, registrations, strict=True)]
    folded = np.mean([registration.folded_fraction for registration in registrations])
    print(f"Dice: mean {np.mean(scores):.4f}, lowest {np.min(scores):.4f}; folded voxels: {folded:.3%}")


if __name__ == "__main__":
    main()
