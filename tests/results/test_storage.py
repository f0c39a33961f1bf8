"""Results survive a file unchanged, and a bad file is named."""

import dataclasses
import datetime
from pathlib import Path

import arviz
import h5py
import numpy as np
import pandas as pd
import pytest
from inference.running.toys import AWKWARD, assert_same_draws, schools
from results.chains import short_walk, too_short

import minippl as mp
from minippl.results.description import Description

FORMATS = Path(__file__).parents[1] / "inference" / "running" / "formats"
TOKYO = datetime.timezone(datetime.timedelta(hours=9))
FACTS = ("method", "seed", "options", "n_evals", "timings", "warnings", "complete")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "résultat.nc"


def reloaded(result, path):
    result.save(path)
    return mp.load(path)


def test_a_fit_comes_back_whole_and_arviz_opens_it(path):
    model = schools(labels=AWKWARD, centred=True)
    fit = too_short(model.fit, draws=50, seed=2**100)
    loaded = reloaded(fit, path)
    assert_same_draws(loaded, fit)
    assert [getattr(loaded, name) for name in FACTS] == [getattr(fit, name) for name in FACTS]
    assert loaded.warnings and loaded.versions["numpy"] == np.__version__
    np.testing.assert_equal(*(dataclasses.asdict(each.description) for each in (loaded, fit)))
    np.testing.assert_equal(loaded.log_likelihood(), fit.log_likelihood())
    np.testing.assert_equal(loaded.predict(model, seed=1), fit.predict(seed=1))
    assert repr(reloaded(loaded, path)) == repr(fit)

    data = arviz.from_netcdf(path)
    np.testing.assert_array_equal(data.posterior["theta"].sel(school="東京"), fit["theta"][..., 3])
    assert data.sample_stats["diverging"].dtype == bool
    assert data.log_likelihood["y"].shape == (4, 50, 8)


@pytest.mark.parametrize("method", ["nested", "bridge"])
def test_an_evidence_comes_back_whole(method, path):
    evidence = schools().evidence(method, seed=1)
    loaded = reloaded(evidence, path)
    assert isinstance(loaded, mp.Evidence) and repr(loaded) == repr(evidence)
    for name in (*FACTS, "log_z", "log_z_err", "converged", "points", "log_weights", "details"):
        np.testing.assert_equal(getattr(loaded, name), getattr(evidence, name))
    assert_same_draws(loaded.fit, evidence.fit)
    assert mp.bayes_factor(loaded, evidence).log_bf == 0
    np.testing.assert_array_equal(arviz.from_netcdf(path).posterior["mu"], evidence.fit["mu"])


def test_any_name_shape_and_type_survives(path):
    names = ["σ²", "км/ч", "a/b", "a%2Fb", "a b", ".", "..", "x\ny", "chain", "अ", "x_dim_0"]
    draws = {name: np.full((1, 2), float(i)) for i, name in enumerate(names)}
    draws |= {"x": np.ones((1, 2, 3), int), "none": np.ones((1, 2, 0)), "is": np.ones((1, 2), bool)}
    fit = mp.Fit(draws=draws, description=Description(observed={"y": np.array(np.nan)}))
    assert_same_draws(reloaded(fit, path), fit)
    assert len(arviz.from_netcdf(path).posterior.data_vars) == len(draws)


@pytest.mark.parametrize(
    "labels",
    [
        np.array([2019, 2020]),
        np.array([0.5, 1.5]),
        np.array([False, True]),
        np.array(["2020-01-01", "2020-02-01"], "datetime64[D]"),
        np.array([datetime.date(2020, 1, 1), datetime.datetime(2020, 1, 1, 12)]),
        np.fromiter([("a", 1), 7], object),
        np.array([datetime.datetime(2024, 3, day, tzinfo=TOKYO) for day in (1, 2)]),
        np.array(["1500-01-01", "2500-01-01"], "datetime64[D]"),
        np.array([1, 36], "timedelta64[h]"),
        np.array([b"a", b"\xe9"]),
        np.array(["a\0b", "\udce9"]),
    ],
    ids=ascii,
)
def test_labels_keep_their_type(labels, path):
    description = Description(dims={"x": ("год/year",)}, coords={"год/year": labels})
    loaded = reloaded(mp.Fit(draws={"x": np.ones((1, 2, 2))}, description=description), path)
    np.testing.assert_array_equal(loaded.description.coords["год/year"], labels, strict=True)
    assert len(set(loaded.summary().index)) == 2
    for data in (loaded.to_arviz(), arviz.from_netcdf(path)):
        assert data.posterior["x"].shape == (1, 2, 2)


@pytest.mark.parametrize("zone", [None, "Asia/Tokyo", "America/New_York"])
def test_dates_name_the_same_day_everywhere(zone, path):
    days = pd.date_range("2024-03-09", periods=3, tz=zone)
    fit = mp.model(lambda: mp.sample("level", mp.Normal(0, 1), dims={"day": days}))().fit(seed=1)
    loaded = reloaded(fit, path)
    assert list(loaded.summary().index) == list(fit.summary().index)
    assert all(str(day.date()) in row for day, row in zip(days, fit.summary().index))
    in_memory, on_disk = (
        x.posterior["day"].values for x in (fit.to_arviz(), arviz.from_netcdf(path))
    )
    np.testing.assert_array_equal(on_disk, in_memory)
    read = [pd.Timestamp(str(label)) for label in on_disk]  # pandas 2 refuses a NumPy string
    assert [day.isoformat() for day in read] == [day.isoformat() for day in days]


def test_files_of_format_1_still_load():
    fit, evidence = mp.load(FORMATS / "fit-1.nc"), mp.load(FORMATS / "evidence-1.nc")
    np.testing.assert_allclose(fit["x"][0, :3, 0], [-0.189718024, 0.46656099, 0.46656099])
    assert evidence.log_z == pytest.approx(-2.04602718) and not evidence.converged


def test_a_damaged_newer_or_foreign_file_is_named(path):
    fit = short_walk()
    fit.save(path)
    sound = path.read_bytes()
    at = sound.index(fit["x"].tobytes()) + 800
    flipped = sound[:at] + bytes([sound[at] ^ 1]) + sound[at + 1 :]
    for data in (b"", b"mu,tau\n", sound[: len(sound) // 2], flipped):
        path.write_bytes(data)
        with pytest.raises(mp.ModelError, match=r"résultat\.nc is damaged"):
            mp.load(path)
    path.write_bytes(sound)
    with h5py.File(path, "r+") as file:
        file.attrs["minippl_format_version"] = 99
    with pytest.raises(mp.ModelError, match=r"résultat\.nc has format version 99"):
        mp.load(path)
    with pytest.raises(mp.ModelError, match=r"absent\.nc cannot be read"):
        mp.load(path.with_name("absent.nc"))
    with pytest.raises(mp.ModelError, match="is a checkpoint"):
        mp.load(FORMATS / "checkpoint-1.ckpt")
