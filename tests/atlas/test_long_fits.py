"""Checkpoints, streaming from disk, and a Dask cluster: each must give the plain fit's very bits."""

import os
import socket
import time
from itertools import count

import numpy as np
import pytest
from simulated import save_scans, simulate, two_kinds
from tqdm import tqdm

import amala
from amala.estimators.base import fit_of
from amala.execution import population as blocks
from amala.execution import throttle
from amala.pipeline import pilot, training
from amala.pipeline.formats import dump

pytestmark = pytest.mark.filterwarnings("ignore:Still changing")
OPTIONS = {"random_state": 0, "n_iter": 6, "bias_correction": True}


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(blocks, "MOST_IMAGES", 3)


def test_these_fits_have_several_blocks(files):
    atlas = amala.Atlas(**OPTIONS)
    with training.prepare(atlas, training.training_sources(atlas, files[0], None, None)) as data:
        assert len(data.population.blocks) == 6


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder, truth = tmp_path_factory.mktemp("scans"), simulate(16, (24, 24))
    return save_scans(folder / "images", truth.images), save_scans(folder / "labels", truth.labels)


@pytest.fixture
def expected(files):
    return amala.Atlas(**OPTIONS).fit(files[0], labels=files[1])


def assert_same(first, second):
    np.testing.assert_equal(dump(fit_of(first)), dump(fit_of(second)))


def after_iteration(monkeypatch, number, action):
    """The progress bar is the last to hear of an iteration."""
    done = count(1)
    monkeypatch.setattr(tqdm, "update", lambda *_: action() if next(done) == number else None)


def interrupt():
    raise KeyboardInterrupt


def stop_early(estimator, number, *inputs, **options):
    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        after_iteration(patch, number, interrupt)
        estimator.fit(*inputs, **options)


@pytest.mark.parametrize("number", [2, 5, 9, 13])
def test_a_resumed_fit_is_the_uninterrupted_one(files, expected, number, tmp_path):
    options = {"labels": files[1], "checkpoint": tmp_path / "c.zip"}
    stop_early(amala.Atlas(**OPTIONS), number, files[0], **options)
    assert (tmp_path / "c.zip").exists()
    assert_same(amala.Atlas(**OPTIONS, n_jobs=1).fit(files[0], resume=True, **options), expected)


def test_a_mixture_resumes_too(tmp_path):
    images, mixture = two_kinds(5)[0], amala.AtlasMixture(**OPTIONS)
    stop_early(mixture, 9, images, checkpoint=tmp_path / "c.zip")
    resumed = amala.AtlasMixture(**OPTIONS).fit(images, checkpoint=tmp_path / "c.zip", resume=True)
    assert_same(resumed, mixture.fit(images))


def test_other_inputs_or_options_are_refused(files, tmp_path):
    path, images = tmp_path / "c.zip", files[0]
    stop_early(amala.Atlas(**OPTIONS), 3, images[:8], checkpoint=path)
    before = path.read_bytes()
    for options, inputs, resume, cause in [
        ({}, images[:8], False, "exists; go on from it"),
        ({"temperature": 2}, images[:8], True, "temperature was None and is now 2"),
        ({}, images[:9], True, "there were 8 images and now are 9"),
        ({}, images[1:9], True, r"s8\.nii\.gz changed"),
    ]:
        with pytest.raises(amala.InputError, match=cause):
            amala.Atlas(**OPTIONS, **options).fit(inputs, checkpoint=path, resume=resume)
    assert path.read_bytes() == before
    path.write_bytes(before[:-100])
    with pytest.raises(amala.InputError, match=r"c\.zip.*damaged"):
        amala.Atlas(**OPTIONS).fit(images[:8], checkpoint=path, resume=True)


def test_streaming_from_disk_changes_nothing_and_resumes(files, expected, monkeypatch, tmp_path):
    monkeypatch.setattr(training, "must_stream", lambda *_: True)
    options = {"labels": files[1], "checkpoint": tmp_path / "c.zip"}
    stop_early(amala.Atlas(**OPTIONS), 9, files[0], **options)
    assert_same(amala.Atlas(**OPTIONS).fit(files[0], resume=True, **options), expected)
    monkeypatch.setenv("AMALA_CACHE_DIR", str(tmp_path / "missing"))
    with pytest.raises(amala.InputError, match="cannot hold the fit's cache"):
        amala.Atlas(**OPTIONS).fit(files[0])


def test_a_job_too_large_is_refused_with_the_way_out(files):
    with pytest.raises(amala.InputError, match=r"needs about .* of memory.*--spacing"):
        amala.Atlas(spacing=1e-3).fit(files[0])


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        distributed.LocalCluster(**options, silence_logs=50) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


def test_a_cluster_fits_and_registers_alike(files, expected, client, tmp_path):
    spread = amala.Atlas(**OPTIONS).fit(files[0], labels=files[1], client=client.scheduler.address)
    assert_same(spread, expected)
    theirs = spread.register(files[0][:7], output=tmp_path / "there", client=client)
    ours = expected.register(files[0][:7], output=tmp_path / "here")
    assert [one.volumes for one in theirs] == [one.volumes for one in ours]
    for path in (tmp_path / "here").iterdir():
        assert path.read_bytes() == (tmp_path / "there" / path.name).read_bytes()


def test_fusion_is_the_same_on_a_cluster_and_after_resuming(files, client, tmp_path):
    def fit(**how):
        atlas = amala.Atlas(**OPTIONS, fusion=True).fit(files[0], labels=files[1], **how)
        found = atlas.register(files[0][:3], output=tmp_path / "out", client=how.get("client"))
        return [(one.volumes, one.labels.tolist()) for one in found]

    stop_early(amala.Atlas(**OPTIONS, fusion=True), 9, files[0], labels=files[1], checkpoint=tmp_path / "c.zip")
    assert fit() == fit(client=client) == fit(checkpoint=tmp_path / "c.zip", resume=True)


@pytest.mark.filterwarnings("ignore:.*has no landmarks")
def test_landmarks_are_alike_when_resumed_streamed_or_on_a_cluster(files, client, tmp_path, monkeypatch):
    given = {f"s{number}": [[-8 - number / 10, -9], [-14, -12]] for number in range(4, 16)}  # a whole block has none
    expected, options = amala.Atlas(**OPTIONS).fit(files[0], landmarks=given), {"checkpoint": tmp_path / "c.zip"}
    assert_same(amala.Atlas(**OPTIONS).fit(files[0], landmarks=given, client=client), expected)
    theirs, ours = (
        expected.register(files[0][0], output=tmp_path / name, client=where)[0]
        for name, where in (("there", client), ("here", None))
    )
    np.testing.assert_equal(theirs.landmarks, ours.landmarks)
    assert (tmp_path / "there/s0_landmarks.csv").read_text() == (tmp_path / "here/s0_landmarks.csv").read_text()
    monkeypatch.setattr(training, "must_stream", lambda *_: True)
    stop_early(amala.Atlas(**OPTIONS), 9, files[0], landmarks=given, **options)
    assert_same(amala.Atlas(**OPTIONS).fit(files[0], landmarks=given, resume=True, **options), expected)


def test_a_cluster_fits_a_mixture_alike(client):
    images = two_kinds(5)[0]
    assert_same(amala.AtlasMixture(**OPTIONS).fit(images, client=client), amala.AtlasMixture(**OPTIONS).fit(images))


def test_a_workers_error_names_the_file(files, client, tmp_path, monkeypatch):
    monkeypatch.setattr(pilot, "MOST_PILOT_IMAGES", 8)
    [constant] = save_scans(tmp_path, [np.ones((24, 24))], names=["blank.nii"])
    with pytest.raises(amala.InputError, match=r"blank\.nii.*constant"):
        amala.Atlas(**OPTIONS).fit([files[0][0], constant, *files[0][1:]], client=client)


@pytest.mark.parametrize("copy_interval", [0.0, 1e9])
def test_a_killed_worker_costs_time_and_not_the_result(files, expected, client, monkeypatch, copy_interval):
    import psutil

    client.wait_for_workers(2)
    victim = psutil.Process(next(iter(client.run(os.getpid).values())))
    monkeypatch.setattr(throttle.Throttle, "is_due", lambda self: time.monotonic() - self._last >= copy_interval)
    after_iteration(monkeypatch, 9, victim.kill)
    assert_same(amala.Atlas(**OPTIONS).fit(files[0], labels=files[1], client=client), expected)
    assert not victim.is_running()


def test_one_worker_gives_the_same(files, expected, client):
    client.cluster.scale(1)
    while len(client.nthreads()) != 1:
        time.sleep(0.1)
    assert_same(amala.Atlas(**OPTIONS).fit(files[0], labels=files[1], client=client), expected)


def test_an_unreachable_scheduler_is_a_clear_error(files, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr("amala.execution.dask.connection.CONNECTION_TIMEOUT", 0.5)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(amala.InputError, match="cannot reach a Dask scheduler"):
            amala.Atlas().fit(files[0], client=f"tcp://127.0.0.1:{deaf.getsockname()[1]}")


@pytest.mark.filterwarnings("ignore:Took")
@pytest.mark.parametrize("kind", ["channels", "contrasts", "covariates"])
def test_channels_contrasts_and_covariates_resume_and_run_on_a_cluster(kind, client, tmp_path):
    truth, options, inputs = simulate(9, (36, 40)), dict(OPTIONS), {}
    images = truth.images
    if kind == "channels":
        images, options["channel"] = np.stack([images, images**2], axis=-1), "all"
        images[0, ..., 0] = np.nan
    elif kind == "contrasts":
        images[4] = np.interp(images[4], [0, 0.5, 1.5], [0, 1, 0])
    else:
        inputs["covariates"], options["formula"] = {"age": np.arange(9)}, "age"
    expected = amala.Atlas(**options, align="affine").fit(images, labels=truth.labels, **inputs)
    assert (kind == "contrasts") == ("another contrast" in expected.subjects_["pose"][4])
    assert_same(
        amala.Atlas(**options, align="affine").fit(images, labels=truth.labels, **inputs, client=client), expected
    )
    theirs, ours = (expected.register(images, **inputs, output=tmp_path, client=where) for where in (client, None))
    np.testing.assert_equal(*([(one.coordinates, one.deviation_rms) for one in some] for some in (theirs, ours)))
    inputs |= {"labels": truth.labels, "checkpoint": tmp_path / "c.zip"}
    stop_early(amala.Atlas(**options, align="affine"), len(expected.history_["phase"]) - 4, images, **inputs)
    assert_same(amala.Atlas(**options, align="affine").fit(images, resume=True, **inputs), expected)
