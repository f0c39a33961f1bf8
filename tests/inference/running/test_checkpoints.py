"""A resumed run equals an unbroken one, and a checkpoint is never misread."""

import contextlib
import dataclasses
import shutil
import sqlite3
import sys
from pathlib import Path

import numpy as np
import pytest
from inference.running.marks import cut_short, may_diverge, too_short
from inference.running.toys import (
    AVERAGE,
    AVERAGED,
    SCORES,
    WALK,
    Counted,
    assert_same_draws,
    average,
    normal_target,
    output_of,
    run_script,
    schools,
    simulated,
    standard_normal,
    walk,
)

import minippl as mp
from minippl.inference.running import checkpoint

pytestmark = too_short

ENGINES = [name for name in mp.engines() if name not in ("nuts-lite", "laplace", "pathfinder")]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.ckpt"


@pytest.mark.skipif(sys.platform == "win32", reason="needs fork and SIGKILL")
@pytest.mark.parametrize("method", [*ENGINES, "toy-walk", "toy-average"])
def test_every_engine_resumes_exactly_after_sigkill_at_random_moments(method, path):
    assert int(output_of("from inference.running.killing import main; main()", method, path)) >= 2


@may_diverge
def test_asking_for_more_draws_extends_a_finished_run(path):
    model = schools()
    model.fit(seed=1, draws=150, checkpoint=path)
    assert_same_draws(model.fit(seed=1, draws=400, checkpoint=path), model.fit(seed=1, draws=400))
    fewer = model.fit(seed=1, draws=70, checkpoint=path)
    np.testing.assert_array_equal(fewer["mu"], model.fit(seed=1, draws=70)["mu"])


def test_a_finished_run_is_read_back_for_two_calls_and_remembers_its_seed(path):
    density = Counted()
    settings = {"warmup": 10, "draws": 50, "checkpoint": path}
    first = simulated(density).fit("toy-walk", **settings)
    assert_same_draws(simulated(density).fit("toy-walk", **settings), first)
    assert density.calls == first.n_evals + 2


@cut_short
def test_a_larger_budget_continues_and_none_at_all_only_looks(path):
    stopped = walk(max_evals=200, checkpoint=path)
    assert_same_draws(walk(max_evals=0, checkpoint=path), stopped)
    assert_same_draws(walk(checkpoint=path), walk())


@cut_short
def test_a_larger_budget_continues_an_evidence(path):
    assert not average(max_evals=1000, checkpoint=path).converged
    resumed = average(checkpoint=path)
    assert resumed.converged and resumed.log_z == average().log_z


@pytest.mark.parametrize(
    ("model", "settings", "message"),
    [
        ({"y": SCORES + np.eye(8)[3] * 1e-3}, {}, "the data of 'y' changed"),
        ({"width": 6}, {}, "the prior of 'mu' changed"),
        ({}, {"seed": 2}, "seed was 1 and is now 2"),
        ({}, {"chains": 2}, "chains was 4 and is now 2"),
        ({}, {"target_accept": 0.99}, "target_accept was .* and is now 0.99"),
        ({}, {"init": {"mu": 1.0}}, "init was None"),
        ({}, {"method": "hmc"}, r"run: method was 'nuts' and is now 'hmc'\. "),
    ],
)
@may_diverge
def test_a_change_is_refused_saying_what_differs(path, model, settings, message):
    common = {"seed": 1, "draws": 10, "checkpoint": path}
    schools().fit(**common)
    with pytest.raises(mp.ModelError, match=message):
        schools(**model).fit(**common | settings)
    assert schools().fit(**common).complete


def test_a_run_that_failed_before_any_work_does_not_claim_the_file(path):
    with pytest.raises(mp.ModelError, match="No start point"):
        walk(normal_target(lambda x: -np.inf), checkpoint=path)
    assert walk(checkpoint=path, seed=2).complete


def test_damage_is_reported_with_the_files_name_or_does_no_harm(path):
    whole = walk(checkpoint=path, draws=400)
    sound = path.read_bytes()
    broken = [sound[:size] for size in (1, 50, len(sound) // 2, len(sound) - 4096)]
    for data in [*broken, b"mu,tau\n1,2\n"]:
        path.write_bytes(data)
        with pytest.raises(mp.ModelError, match=r"run\.ckpt is damaged"):
            walk(checkpoint=path, draws=400)
        assert path.read_bytes() == data
    refused = 0
    for at in range(200, len(sound), len(sound) // 60):
        path.write_bytes(sound[:at] + bytes([sound[at] ^ 0x10]) + sound[at + 1 :])
        try:
            assert_same_draws(walk(checkpoint=path, draws=400), whole)
        except mp.ModelError as error:
            refused += 1
            assert "run.ckpt" in str(error)
    assert refused > 20


def test_a_newer_format_and_a_strangers_database_are_refused(path):
    walk(checkpoint=path)
    for pragma, message in [("user_version = 99", "version 99"), ("application_id = 1", "not wr")]:
        with contextlib.closing(sqlite3.connect(path)) as database:
            database.execute(f"PRAGMA {pragma}")
        with pytest.raises(mp.ModelError, match=message):
            walk(checkpoint=path)


def test_a_checkpoint_of_format_1_still_resumes(path):
    shutil.copy(Path(__file__).parent / "formats" / "checkpoint-1.ckpt", path)
    density = Counted()
    settings = {"chains": 1, "draws": 30, "init": {"x": 0.0}}
    fit = walk(normal_target(density), checkpoint=path, **settings)
    assert density.calls == 10
    np.testing.assert_allclose(fit["x"], walk(**settings)["x"])


def test_a_second_run_on_the_same_checkpoint_is_refused(path):
    errors = []

    def intrude():
        with pytest.raises(mp.ModelError) as caught:
            walk(checkpoint=path)
        script = "import sys, minippl as mp; from inference.running.toys import *\n"
        script += "mp.register_engine(WALK); walk(checkpoint=sys.argv[1])"
        errors.extend([str(caught.value), run_script(script, path).communicate()[1]])

    walk(normal_target(Counted()), draws=10, checkpoint=path)
    assert walk(normal_target(Counted(50, intrude)), checkpoint=path).complete
    assert len(errors) == 2 and all("run.ckpt is in use" in error for error in errors)


def test_an_unwritable_path_is_found_before_sampling(tmp_path):
    (tmp_path / "file").touch()
    density = Counted()
    for path in (tmp_path / "missing" / "run", tmp_path / "file" / "run", tmp_path / ("n" * 300)):
        with pytest.raises(mp.ModelError, match="cannot be written"):
            walk(normal_target(density), checkpoint=path)
    assert density.calls == 0


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
def test_a_disk_that_fills_costs_no_draws_and_leaves_a_sound_file(path):
    script = """
        import resource, sys
        import minippl as mp
        from inference.running.toys import WALK, assert_same_draws, walk
        mp.register_engine(WALK)
        resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, resource.RLIM_INFINITY))
        fit = walk(draws=1000, checkpoint=sys.argv[1], checkpoint_every=0)
        assert_same_draws(fit, walk(draws=1000))
        print(fit.warnings)
    """
    assert "could not be written" in output_of(script, path)
    assert_same_draws(walk(draws=1000, checkpoint=path), walk(draws=1000))


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
def test_a_disk_that_fills_at_any_save_of_an_evidence_costs_nothing(tmp_path):
    script = """
        import itertools, resource, sys
        from inference.running.toys import schools
        from minippl.inference.running.checkpoint import Checkpoint
        model, write, limit = schools(), Checkpoint.write, resource.RLIMIT_FSIZE
        usual = resource.getrlimit(limit)
        settings = {"method": "bridge", "seed": 1, "chains": 2, "draws": 500, "progress": False}
        whole = model.evidence(**settings)

        def write_until_full(self, entries):
            if next(writes) == first_to_fail:
                resource.setrlimit(limit, (room, usual[1]))
            write(self, entries)

        Checkpoint.write = write_until_full
        for first_to_fail, room in itertools.product(range(2, 5), [0, 20_000, 60_000]):
            path, writes = f"{sys.argv[1]}/{first_to_fail}-{room}", itertools.count()
            cramped = model.evidence(checkpoint=path, **settings)
            resource.setrlimit(limit, usual)
            resumed = model.evidence(checkpoint=path, **settings)
            assert cramped.log_z == resumed.log_z == whole.log_z
            print(any("could not be written" in warning for warning in cramped.warnings))
    """
    assert output_of(script, tmp_path).split() == ["True"] * 9


def test_a_save_writes_the_new_draws_only(path, monkeypatch):
    written = []
    pack = checkpoint._pack
    monkeypatch.setattr(checkpoint, "_pack", lambda *e: written.append(e[1]) or pack(*e))
    walk(normal_target(expensive=True), chains=1, draws=1000, checkpoint=path, checkpoint_every=0)
    rows = [len(arrays["n_evals"]) for arrays in written if "n_evals" in arrays]
    assert len(rows) >= 10 and sum(rows) == 1000


def walk_of_version_2(**fields):
    """The toy sampler after a change that renames an entry of its state, and a statistic."""

    def start(chain, x, out):
        return renamed(chain, WALK.init(chain, x, out), 1)

    def advance(chain, state, n):
        block = WALK.advance(chain, state | {"x": state["position"]}, n)
        return block | {"iteration": block.pop("count").astype(float)}

    changed = {"init": start, "advance": advance, "state_version": 2}
    mp.register_engine(dataclasses.replace(WALK, **changed, **fields))


def renamed(_chain, state, version):
    assert version == 1
    return {"position": state["x"], "lp": state["lp"], "count": state["count"]}


def test_a_chain_of_another_version_keeps_its_draws_and_warms_up_from_the_last(path):
    points = []
    target = normal_target(lambda x: points.append(x) or standard_normal(x))
    old = walk(target, checkpoint=path, chains=1)
    walk_of_version_2()
    assert_same_draws(walk(target, checkpoint=path, chains=1), old)
    new = walk(target, checkpoint=path, chains=1, draws=150)
    np.testing.assert_array_equal(new["x"][:, :100], old["x"])
    np.testing.assert_array_equal(points[-1 - 20 - 50], old.unconstrained[0, -1])
    np.testing.assert_array_equal(new.stats["iteration"][0], [np.nan] * 100 + [*range(21, 71)])
    assert new.n_evals == old.n_evals + 1 + 20 + 50 and "warms up again" in new.notes[0]
    assert_same_draws(walk(target, checkpoint=path, chains=1, draws=150), new)


def test_a_migrated_chain_goes_on_as_if_nothing_had_changed(path):
    unbroken = walk(draws=150)
    walk(checkpoint=path)
    walk_of_version_2(migrate=renamed, notes=lambda _, states: [f"{len(states)} states"])
    resumed = walk(checkpoint=path, draws=150)
    np.testing.assert_array_equal(resumed["x"], unbroken["x"])
    assert resumed.notes == ["4 states"]


@cut_short
def test_an_evidence_of_another_version_starts_afresh_and_says_so(path):
    average(checkpoint=path, max_evals=1000)
    mp.register_engine(dataclasses.replace(AVERAGE, state_version=2))
    again = average(checkpoint=path)
    assert len(again.log_weights) == AVERAGED and "afresh" in again.fit.notes[0]
    assert average(checkpoint=path).log_z == again.log_z
