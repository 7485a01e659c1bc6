"""Label fusion against the plain vote of the same fit, on one thread.

    python benchmarks/fusion.py [SET...]

The time is the processor's, to register the test subjects and give their labels. Coverage is of 90 % volume intervals.
"""

import copy
import time
import warnings
from dataclasses import replace

import numpy as np
from common import LABELLED_SETS, data_folder, machine, make_parser, print_table, reference_labels
from overlap import dice

import amala


def row(name: str) -> tuple:
    folder, truths = data_folder() / name, reference_labels(name, "test")
    fused = amala.Atlas(fusion=True, random_state=0, n_jobs=1).fit(
        folder / "train/images", labels=folder / "train/labels"
    )
    plain = copy.copy(fused)._adopt(replace(fused._fit, fitted=replace(fused._fit.fitted, exemplars=None)))
    overlaps, seconds = [], []
    for atlas in (plain, fused):
        start, found = time.process_time(), atlas.register(folder / "test/images")
        labels = [one.labels for one in found]
        seconds.append(time.process_time() - start)
        scores = [dice(truth.data, own) for truth, own in zip(truths, labels, strict=True)]
        overlaps.append(f"{np.mean([np.mean(list(own.values())) for own in scores]):.3f}")
    covered = [
        low <= np.sum(truth.data == label) * truth.grid.spacing.prod() <= high
        for truth, one, own in zip(truths, found, scores, strict=True)
        for label, (low, high) in one.volume_intervals().items()
        if label in own
    ]
    return name, *overlaps, f"{seconds[1] / seconds[0]:.1f}", f"{np.mean(covered):.0%} of {len(covered)}"


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument("sets", nargs="*", default=LABELLED_SETS)
    warnings.simplefilter("ignore")
    print(machine())
    header = "set", "Dice, plain vote", "with fusion", "time to register, over plain", "coverage"
    print_table(header, map(row, parser.parse_args().sets))


if __name__ == "__main__":
    main()
