"""The time left is judged by the pace of sampling, which compiling has no part in."""

from types import SimpleNamespace

import pytest

from minippl.inference.running import progress


@pytest.fixture
def shown(monkeypatch, capsys):
    """Gives the bar's text at a time, for a share done and a number of compiled modules."""
    now = SimpleNamespace(seconds=0.0, done=0.0, modules=0, n_evals=0)
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: now.seconds))
    monkeypatch.setattr(progress, "modules_loaded", lambda: now.modules)
    monkeypatch.setattr(progress, "_is_watched_live", lambda: True)
    job = SimpleNamespace(budget=None, engine=SimpleNamespace(name="nuts"))
    job.finished, job.fraction = lambda _: False, lambda state: state.done
    bar = progress.Progress(job, [now])

    def at(seconds, done, modules):
        now.seconds, now.done, now.modules = seconds, done, modules
        bar.update()
        return capsys.readouterr().err

    return at


def test_the_wait_for_the_first_block_is_left_out(shown):
    assert "left" not in shown(10, 0, 0) + shown(50, 0.001, 0)
    assert "about 4.0 s left" in shown(51, 0.2008, 0)


def test_a_compilation_in_the_middle_of_a_run_is_left_out(shown):
    assert "left" not in shown(1, 0.1, 1) + shown(40, 0.2, 2)
    assert "about 7.0 s left" in shown(41, 0.3, 2)
