import numpy as np
import pytest
from PIL import Image
from simulated import save_scans, simulate

from amala.cli import main

OBLIQUE = np.array([[0, -1.2, 0.1, 30], [0.9, 0, 0, -20], [0, 0.08, 1.5, 5], [0, 0, 0, 1]])


@pytest.fixture
def amala_command(capsys):
    """Runs the command, which must succeed unless `fails` lists what its one line of complaint holds."""

    def run(*words, fails=None):
        status, printed = main(list(map(str, words))), capsys.readouterr()
        if fails is None:
            assert status == 0, printed.err
        else:
            assert status == 1 and printed.err.count("\n") == 1, printed.err
            assert all(str(part) in printed.err for part in fails), printed.err
        return printed

    return run


@pytest.fixture(scope="module")
def scans(tmp_path_factory):
    folder, truth = tmp_path_factory.mktemp("scans"), simulate(5, (22, 24, 20), size=0.7)
    save_scans(folder / "images", truth.images, OBLIQUE)
    save_scans(folder / "labels", truth.labels, OBLIQUE)
    assert main(["fit", f"{folder}/images", "--labels", f"{folder}/labels", "-o", f"{folder}/atlas"]) == 0
    return folder


@pytest.fixture(scope="session")
def save_pictures():
    def save(folder, images):
        folder.mkdir(parents=True)
        for number, image in enumerate(images):
            Image.fromarray(np.clip(100 * image + 30, 0, 255).astype(np.uint8)).save(folder / f"p{number}.png")
        return folder

    return save
