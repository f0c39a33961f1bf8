"""The limits on memory and cores are the tightest that a container or a scheduler has set."""

import os

import pytest

from minippl import limits

GB = 2**30
pytestmark = pytest.mark.usefixtures("machine")


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """64 cores and 512 GB, and a function that puts this process in some control groups."""
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(limits, "_physical_memory", lambda: 512 * GB)
    monkeypatch.setattr(limits, "_MEMBERSHIPS", str(tmp_path / "memberships"))
    monkeypatch.setattr(limits, "_CONTROL_GROUPS", str(tmp_path))
    for cached in "_cpu_quota", "_machine_memory":
        monkeypatch.setattr(limits, cached, getattr(limits, cached).__wrapped__)
    for name in *limits._GRANTED_CORES, "SLURM_MEM_PER_NODE", "SLURM_MEM_PER_CPU":
        monkeypatch.delenv(name, raising=False)

    def join(memberships, files):
        for name, text in {"memberships": memberships, **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    return join


def found():
    return limits.available_cores(), limits.memory_limit() / GB


def test_without_limits_the_whole_machine_counts():
    assert found() == (64, 512)


def test_a_container_of_version_2_counts_and_part_of_a_core_is_rounded_up(machine):
    machine("0::/", {"cpu.max": "150000 100000", "memory.max": 2 * GB})
    assert found() == (2, 2)


def test_the_groups_around_a_process_count_and_their_neighbours_do_not(machine):
    files = {
        "slurm/job/step/memory.max": "max",
        "slurm/job/step/cpu.max": "max 100000",
        "slurm/job/memory.max": 3 * GB,
        "slurm/memory.max": 100 * GB,
        "slurm/cpu.max": "400000 50000",
        "slurm/other/memory.max": GB,
    }
    machine("0::/slurm/job/step", files)
    assert found() == (8, 3)


def test_a_container_of_version_1_counts_though_it_sees_only_its_own_group(machine):
    files = {
        "cpu/cpu.cfs_quota_us": 300000,
        "cpu/cpu.cfs_period_us": 100000,
        "memory/memory.limit_in_bytes": GB,
    }
    machine("5:cpu,cpuacct:/docker/1f\n4:memory:/docker/1f\n1:name=systemd:/a:b", files)
    assert found() == (3, 1)


def test_each_controller_of_version_1_has_its_own_group(machine):
    files = {
        "cpu/job/cpu.cfs_quota_us": 100000,
        "cpu/job/cpu.cfs_period_us": 100000,
        "cpu/cpu.cfs_quota_us": -1,
        "cpu/cpu.cfs_period_us": 100000,
        "memory/memory.limit_in_bytes": 2**63 - 4096,
        "memory/job/memory.limit_in_bytes": 4 * GB,
    }
    machine("5:cpu:/\n4:memory:/job\n3:cpuset:/job", files)
    assert found() == (64, 4)


@pytest.mark.parametrize(
    ("granted", "expected"),
    [
        ({"SLURM_CPUS_PER_TASK": 4, "SLURM_CPUS_ON_NODE": 16, "SLURM_MEM_PER_CPU": 512}, (4, 8)),
        ({"SLURM_CPUS_ON_NODE": 128, "SLURM_MEM_PER_NODE": 2048}, (64, 2)),
        ({"SLURM_MEM_PER_NODE": 0, "NSLOTS": "many"}, (64, 512)),
        ({"NSLOTS": 6}, (6, 512)),
    ],
)
def test_what_a_scheduler_has_granted_counts(granted, expected, monkeypatch):
    for name, value in granted.items():
        monkeypatch.setenv(name, str(value))
    assert found() == expected


def test_every_system_tells_its_memory(monkeypatch):
    psutil = pytest.importorskip("psutil")
    monkeypatch.undo()
    assert limits._physical_memory() == pytest.approx(psutil.virtual_memory().total, rel=0.01)
