import os
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings
from simulated import simulate

import amala

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def real_data():
    folder = os.environ.get("AMALA_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("AMALA_DATA does not name the folder of real data sets")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def population():
    return simulate(n=12)


@pytest.fixture(scope="session")
def atlas(population):
    return amala.Atlas(random_state=0, n_iter=16).fit(population.images, labels=population.labels)


@pytest.fixture(scope="session")
def digits(real_data):
    with np.load(real_data / "usps.npz") as file:
        return {name: file[name] for name in file}
