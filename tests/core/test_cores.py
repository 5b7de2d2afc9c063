"""How many processes `bench --jobs -1` starts, and how many threads a batch uses."""

import os
import sys

import pytest

from setpoint_gym._core.machine import cores, threads

V1 = {"cpu/cpu.cfs_period_us": "100000\n"}


@pytest.mark.skipif(sys.platform != "linux", reason="affinity and cgroups are Linux's")
@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({}, 6),
        ({"cpu.max": "max 100000\n"}, 6),
        ({"cpu.max": "250000 100000\n"}, 3),
        ({"cpu.max": "1000 100000\n"}, 1),
        ({"cpu.max": "1600000 100000\n"}, 6),
        ({"cpu.max": "damaged"}, 6),
        (V1 | {"cpu/cpu.cfs_quota_us": "-1\n"}, 6),
        (V1 | {"cpu/cpu.cfs_quota_us": "200000\n"}, 2),
        (V1 | {"cpu/cpu.cfs_quota_us": "200000\n", "own": "3:cpu,cpuacct:/docker/1f\n"}, 2),
        ({"own": "0::/jobs/7\n", "jobs/cpu.max": "4 1", "jobs/7/cpu.max": "max 1"}, 4),
        ({"own": "0::/jobs/7\n", "jobs/cpu.max": "4 1", "jobs/7/cpu.max": "2 1"}, 2),
        ({"own": "1:cpu:/a\n", "cpu/a/cpu.cfs_quota_us": "5", "cpu/a/cpu.cfs_period_us": "1"}, 5),
    ],
)
def test_the_affinity_and_the_quota_limit_the_cores(files, expected, tmp_path, monkeypatch):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(cores, "_CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(cores, "_CGROUP_MEMBERSHIPS", tmp_path / "own")
    monkeypatch.setattr(cores, "_rounded_quotas", cores._rounded_quotas.__wrapped__)  # no cache
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: set(range(6)))
    assert cores.usable_cores() == expected
    monkeypatch.delenv("SETPOINT_GYM_THREADS", raising=False)
    assert threads() == min(expected, 4)
