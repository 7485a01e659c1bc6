"""Overlap and time of this amala against another version, on one thread, taking turns.

    python benchmarks/versions.py OTHER_PYTHON [SET...] [--seeds N]

OTHER_PYTHON is the interpreter of an environment that has the other version. Each further seed also shuffles the
images, and the figures are means.
"""

import json
import os
import subprocess
import sys
import time
import warnings

import numpy as np
from common import LABELLED_SETS, data_folder, import_all, machine, make_parser, print_table, reference_labels
from overlap import dice


def measure(name: str, seed: int) -> tuple[float, float]:
    """Dice, and processor seconds to fit."""
    import_all()

    import amala

    warnings.simplefilter("ignore")
    folder, atlas = data_folder() / name, amala.Atlas(random_state=seed, n_jobs=1)
    images, labels = (np.array(sorted((folder / "train" / kind).iterdir())) for kind in ("images", "labels"))
    order = np.random.default_rng(seed).permutation(len(images)) if seed else slice(None)
    start = time.process_time()
    atlas.fit(list(images[order]), labels=list(labels[order]))
    seconds = time.process_time() - start
    pairs = zip(reference_labels(name, "test"), atlas.register(folder / "test/images"), strict=True)
    return float(np.mean([np.mean(list(dice(truth.data, one.labels).values())) for truth, one in pairs])), seconds


def measure_with(python: str, name: str, seed: int) -> list[float]:
    code = f"import json, versions; print(json.dumps(versions.measure({name!r}, {seed})))"
    return json.loads(subprocess.check_output([python, "-c", code], cwd=os.path.dirname(os.path.abspath(__file__))))


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument("python")
    parser.add_argument("sets", nargs="*", default=LABELLED_SETS)
    parser.add_argument("--seeds", type=int, default=1)
    arguments = parser.parse_args()

    def row(name: str) -> tuple:
        pythons = arguments.python, sys.executable
        runs = [[measure_with(python, name, seed) for python in pythons] for seed in range(arguments.seeds)]
        (old_dice, old_time), (new_dice, new_time) = np.mean(runs, axis=0).tolist()
        return name, f"{old_dice:.4f}", f"{new_dice:.4f}", old_time, new_time, new_time / old_time

    print(machine())
    print_table(("set", "Dice, other", "Dice, this", "fit, s, other", "this", "ratio"), map(row, arguments.sets))


if __name__ == "__main__":
    main()
