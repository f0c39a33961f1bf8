"""Kernels are compiled once, kept safely, and loaded without numba."""

import os
import subprocess
import sys

import numpy as np
import pytest

from minippl.inference import kernels
from minippl.inference.function_target import FunctionTarget
from minippl.jit import cache
from minippl.testing import RunningChain

SCRIPT = """
import sys
from minippl.testing import SKEWED, RunningChain
x = RunningChain("rwmh", SKEWED.target(), SKEWED.mean, warmup=50).advance(100)["x"]
print("numba" in sys.modules, x.sum())
"""
NOTICE = "compiling the samplers"
needs_owners = pytest.mark.skipif(sys.platform == "win32", reason="needs a folder's owner and mode")


def launch(folder, **environment):
    return subprocess.Popen(
        [sys.executable, "-c", SCRIPT],
        cwd=folder,
        env=os.environ | {name: str(value) for name, value in environment.items()},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def finish(process):
    out, err = process.communicate()
    assert process.returncode == 0, err
    return out, err


def test_concurrent_first_runs_compile_once_and_later_runs_are_silent(tmp_path):
    # The user's own numba settings must not reach the builder.
    settings = {"MINIPPL_CACHE_DIR": tmp_path / "new", "TMPDIR": tmp_path, "NUMBA_DISABLE_JIT": 1}
    (tmp_path / ".numba_config.yaml").write_text("disable_jit: 1\n")
    first = [finish(process) for process in [launch(tmp_path, **settings) for _ in range(2)]]
    out, err = finish(launch(tmp_path, **settings))
    assert sorted(err.count(NOTICE) for _, err in first) == [0, 1]
    assert err == ""
    assert out.startswith("False")
    assert {out} == {out for out, _ in first}


@needs_owners
def test_a_folder_that_takes_no_files_is_passed_over(tmp_path):
    (tmp_path / "file").touch()
    settings = {"MINIPPL_CACHE_DIR": tmp_path / "file" / "cache", "TMPDIR": tmp_path}
    assert NOTICE in finish(launch(tmp_path, **settings))[1]
    assert finish(launch(tmp_path, **settings))[1] == ""


def test_a_folder_counts_as_writable_only_once_it_has_taken_a_file(tmp_path, monkeypatch):
    def guarded(path, mode):
        if "locked" in path:
            raise PermissionError
        return open(path, mode)

    folders = [str(tmp_path / "locked"), str(tmp_path / "free")]
    monkeypatch.setattr(cache, "folders", lambda: folders)
    monkeypatch.setattr(cache, "open", guarded, raising=False)
    assert cache.writable_folder() == folders[1]
    assert os.listdir(folders[1]) == []


@pytest.mark.parametrize("damage", [lambda b: b[:-1], lambda b: b[:-1] + b"?", lambda b: b""])
def test_a_damaged_file_counts_as_missing(tmp_path, damage):
    cache.write(tmp_path, "name", b"object code")
    assert cache.read(tmp_path, "name") == b"object code"
    (tmp_path / "name").write_bytes(damage((tmp_path / "name").read_bytes()))
    assert cache.read(tmp_path, "name") is None


@needs_owners
def test_a_temporary_folder_that_others_can_write_to_is_not_trusted(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    own = tmp_path / f"minippl-{os.getuid()}"
    assert str(own) in list(cache.folders())
    own.chmod(0o777)
    assert str(own) not in list(cache.folders())


def test_the_name_follows_every_source_the_compilers_and_the_processor(monkeypatch):
    module = kernels.__name__, "nested"
    sources, name = cache.sources(*module), cache.file_name(*module)
    expected = {"nested", "ellipsoids", "random", "dialect", "kinds", "builder", "host"}
    assert expected <= {key.rpartition(".")[2] for key in sources}
    changes = [("sources", lambda *_, key=key: sources | {key: b"edited"}) for key in sources]
    changes += [("host", lambda: ("other", "", "")), ("_numba_release", lambda: b"other")]
    for attribute, replacement in changes:
        with monkeypatch.context() as patch:
            patch.setattr(cache, attribute, replacement)
            assert cache.file_name(*module) != name


@pytest.mark.parametrize("method", ["nuts", "hmc", "hessian-hmc", "rwmh"])
def test_an_exception_in_the_density_stops_the_loop_at_once(method):
    calls = 0

    def logp(x):
        nonlocal calls
        calls += 1
        if calls == 200:
            raise KeyError("from the density")
        return -0.5 * x @ x

    run = RunningChain(method, FunctionTarget(2, logp, np.negative), [0.0, 0.0])
    with pytest.raises(KeyError, match="from the density"):
        run.advance(1000)
    assert calls == 200
