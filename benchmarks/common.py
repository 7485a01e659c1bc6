"""What the benchmarks share: the data sets, the clock and the tables."""

import argparse
import ast
import importlib
import os
import platform
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

SCAN_SETS = ("callosum", "hippocampus", "brains")
LABELLED_SETS = ("callosum", "hippocampus", "chest", "wings", "mouse", "brains", "elderly", "cardiac")


def data_folder() -> Path:
    if "AMALA_DATA" not in os.environ:
        raise SystemExit("Set AMALA_DATA to the folder of data sets; see docs/contributing.md.")
    return Path(os.environ["AMALA_DATA"])


def digits(split: str, noisy: bool = False, per_class: int | None = None) -> tuple[np.ndarray, np.ndarray]:
    """USPS, with grey levels from 0 to 2. Noisy means N(0, 1) added. `per_class` keeps the first of each."""
    with np.load(data_folder() / "usps.npz") as file:
        images, classes = file[f"{split}_images"].reshape(-1, 16, 16), file[f"{split}_labels"]
    if noisy:
        images = images + np.random.default_rng(len(images)).standard_normal(images.shape)
    kept = np.concatenate([np.flatnonzero(classes == digit)[:per_class] for digit in range(10)])
    kept.sort()
    return images[kept].astype(np.float32), classes[kept]


def spines(count: int | None = None) -> np.ndarray:
    """28 x 28 x 28, background 0 and object 2 as in the paper."""
    with np.load(data_folder() / "spines.npz") as file:
        return 2 * file["images"][:count].astype(np.float32)


def reference_labels(name: str, part: str, images: str = "images", labels: str = "labels") -> list:
    """A labelled set's label maps, each with its `data` and `grid`, in the order of its images."""
    try:
        from amala.io.inputs.sources import collect_sources
    except ImportError:  # version 0.1
        from amala.imaging.sources import collect_sources

    folder = data_folder() / name / part
    return [source.read_labels() for source in collect_sources(folder / images, labels=folder / labels)]


def make_parser(description: str | None) -> argparse.ArgumentParser:
    return argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)


def run_parts(description: str | None, *parts: Callable[[], None]) -> None:
    """Those that the command line names, or all."""
    by_name, parser = {part.__name__: part for part in parts}, make_parser(description)
    parser.add_argument("parts", nargs="*", default=list(by_name))
    names = parser.parse_args().parts
    if unknown := set(names) - set(by_name):
        parser.error(f"no such part: {', '.join(unknown)}")
    warnings.filterwarnings("ignore", message="The chain|The deformation would|Still changing|There were too few")
    print(machine())
    for name in names:
        print(f"\n## {name}")
        by_name[name]()


def parse_option(text: str) -> tuple[str, object]:
    name, value = text.split("=", 1)
    try:
        return name, ast.literal_eval(value)
    except (ValueError, SyntaxError):
        return name, value


def timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    result = function(*arguments, **options)
    return result, time.perf_counter() - start


def best_time(function: Callable[[], Any], repeats: int = 5) -> float:
    """The least of several runs: other work on the machine only ever adds time."""
    return min(timed(function)[1] for _ in range(repeats))


def import_all() -> None:
    """What a fit would import on its way, since imports are not timed."""
    libraries = "nibabel", "PIL.PngImagePlugin", "joblib", "sklearn.exceptions", "tqdm.auto", "threadpoolctl"
    for name in (*libraries, "scipy.linalg", "scipy.ndimage", "scipy.sparse", "scipy.special"):
        importlib.import_module(name)


def processor() -> str:
    """Its kind, as well as can be told."""
    lines = Path("/proc/cpuinfo").read_text().splitlines() if platform.system() == "Linux" else []
    return (
        " ".join(sorted({x for x in lines if x.startswith(("model", "cpu family", "CPU part"))}))
        or platform.processor()
    )


def machine() -> str:
    from amala._core.dispatch import INSTRUCTION_SET

    return f"{platform.machine()}, {os.cpu_count()} cores, {INSTRUCTION_SET} kernels"


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """In Markdown, each row as soon as it is known."""
    print("\n| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|", flush=True)
    for row in rows:
        cells = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row)
        print("| " + " | ".join(cells) + " |", flush=True)
