"""A save that fails, at any moment, costs neither the fit nor an earlier file."""

import io
import os
import sys

import arviz
import numpy as np
import pytest
from inference.running.toys import assert_same_draws, output_of

import minippl as mp
from minippl.results.files import ShieldedFile

posix_only = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX files and signals")


def fit_of(value):
    return mp.Fit(draws={"x": np.full((2, 50), float(value))})


@pytest.fixture
def path(tmp_path):
    fit_of(1).save(tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


# A fault here is a crash, so these scripts have a process of their own.
SETTING = """
import gc, os, sys, numpy as np, minippl as mp
path = sys.argv[1]
draws = {name: np.random.default_rng(0).normal(size=(2, 100, 30)) for name in "abc"}
fit, earlier = mp.Fit(draws=draws), open(path, "rb").read()

def nothing_was_lost():
    gc.collect()
    assert open(path, "rb").read() == earlier
"""
ENDING = """
fit.save(path)
assert (mp.load(path)["c"] == draws["c"]).all()
assert os.listdir(os.path.dirname(path)) == ["fit.nc"]
print(failures)
"""


@posix_only
def test_a_disk_that_fills_at_any_moment(path):
    script = """
import resource
fit.save(path + "2")
size, failures = os.path.getsize(path + "2"), 0
os.remove(path + "2")
usual = resource.getrlimit(resource.RLIMIT_FSIZE)
for room in [0, 1, 100, *range(1000, size, size // 16), size - 1]:
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, usual[1]))
    try:
        fit.save(path)
    except mp.ModelError as error:
        failures += "still in memory" in str(error)
    resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    nothing_was_lost()
"""
    assert output_of(SETTING + script + ENDING, path).split() == ["20"]


@posix_only
def test_ctrl_c_at_any_write(path):
    script = """
import signal, threading, time
from minippl.results.files import ShieldedFile
signal.signal(signal.SIGINT, signal.default_int_handler)
plain, failures = ShieldedFile.write, 0

def interrupted(file, data):
    global left
    left -= 1
    if left == 0:
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        time.sleep(0.02)
    return plain(file, data)

ShieldedFile.write = interrupted
for left in range(1, 13):
    try:
        fit.save(path)
    except KeyboardInterrupt:
        failures += 1
    for thread in set(threading.enumerate()) - {threading.main_thread()}:
        thread.join()
    nothing_was_lost()
"""
    assert output_of(SETTING + script + ENDING, path).split() == ["12"]


@pytest.mark.parametrize("step", ["fsync", "replace"])
def test_a_disk_that_is_found_full_only_at_the_end(step, path, monkeypatch):
    def full(*_):
        raise OSError(28, "full")

    monkeypatch.setattr(os, step, full)
    with pytest.raises(mp.ModelError, match="No space left"):
        fit_of(2).save(path)
    assert list(path.parent.iterdir()) == [path]
    assert_same_draws(mp.load(path), fit_of(1))


def test_what_could_not_be_written_is_still_read_back(tmp_path):
    with io.FileIO(tmp_path / "data", "x+") as disk:
        file = ShieldedFile(disk)
        file.write(b"abcd")
        file.fail(OSError())
        file.seek(2)
        file.write(b"XYZ")
        file.seek(1)
        assert file.read(5) == b"bXYZ\0"


@posix_only
def test_a_file_that_arviz_has_open_is_loaded_and_saved_over(path):
    held = arviz.from_netcdf(path)
    assert held.posterior["x"][0, 0] == 1  # some releases open the file only when it is read
    assert_same_draws(mp.load(path), fit_of(1))
    fit_of(2).save(path)
    assert_same_draws(mp.load(path), fit_of(2))
    assert held.posterior["x"].mean() == 1


@posix_only
def test_saving_again_keeps_a_link_and_the_permissions(path):
    link = path.with_name("latest.nc")
    link.symlink_to(path)
    path.chmod(0o600)
    fit_of(2).save(link)
    assert link.is_symlink() and path.stat().st_mode & 0o777 == 0o600
    assert_same_draws(mp.load(path), fit_of(2))


def test_a_place_that_takes_no_file_is_named(tmp_path):
    with pytest.raises(mp.ModelError, match="it is a folder"):
        fit_of(1).save(tmp_path)
    with pytest.raises(mp.ModelError, match=r"fit\.nc cannot be written: No such file"):
        fit_of(1).save(tmp_path / "absent" / "fit.nc")


def test_a_fit_can_be_saved_as_python_exits(path):
    script = """
import atexit, sys, h5py, numpy as np, minippl as mp
atexit.register(mp.Fit(draws={"x": np.full((2, 50), 2.0)}).save, sys.argv[1])
"""
    output_of(script, path)
    assert_same_draws(mp.load(path), fit_of(2))


@pytest.mark.skipif(sys.platform != "win32", reason="other systems can replace an open file")
def test_saving_over_a_file_that_arviz_has_open_says_how_to_close_it(path):
    opened = arviz.from_netcdf(path)
    with pytest.raises(mp.ModelError, match=r"ArviZ: call close\(\)"):
        fit_of(2).save(path)
    opened.close()
    fit_of(2).save(path)
    assert (mp.load(path)["x"] == 2).all()
