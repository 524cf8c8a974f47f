import os
import threading
import time

import pytest

from qframe.numerics import cores as module
from qframe.numerics.threads import ordered_map

V1 = "30 20 0:9 {root} {mount} rw shared:1 - cgroup cgroup rw,cpu,cpuacct"
V2 = "30 20 0:9 {root} {mount} rw - cgroup2 cgroup2 rw"


@pytest.fixture
def container(tmp_path, monkeypatch):
    """Lay out the kernel's files, for a host of 64 cores."""
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(module, "PROCESS_INFO", tmp_path)

    def lay_out(mount_line, root, group, files):
        mount = tmp_path / "control groups"
        escaped = str(mount).replace("\\", "\\134").replace(" ", "\\040")
        (tmp_path / "mountinfo").write_text(mount_line.format(root=root, mount=escaped))
        (tmp_path / "cgroup").write_text(group)
        for name, text in files.items():
            (mount / name).parent.mkdir(parents=True, exist_ok=True)
            (mount / name).write_text(f"{text}\n")

    return lay_out


def v1_files(quota, folder="."):
    return {f"{folder}/cpu.cfs_quota_us": quota, f"{folder}/cpu.cfs_period_us": 100_000}


@pytest.mark.parametrize(
    ("mount_line", "root", "group", "files", "expected"),
    [
        (V2, "/", "0::/", {"cpu.max": "200000 100000"}, 2),
        (V2, "/", "0::/", {"cpu.max": "125000 50000"}, 3),
        (V2, "/", "0::/", {"cpu.max": "10000 100000"}, 1),
        (V2, "/", "0::/", {"cpu.max": "max 100000"}, 64),
        (V2, "/", "0::/", {"cpu.max": "9900000 100000"}, 64),
        (V2, "/", "0::/", {"cpu.max": ""}, 64),
        (V2, "/", "0::/pod/job", {"pod/cpu.max": "4 1", "pod/job/cpu.max": "8 1"}, 4),
        (V2, "/", "0::/mine", {"other/cpu.max": "1 1"}, 64),
        (V1, "/docker/a", "5:cpuset:/\n4:cpu,cpuacct:/docker/a", v1_files(300_000), 3),
        (V1, "/", "4:cpu,cpuacct:/job\n0::/", v1_files(-1) | v1_files(200_000, "job"), 2),
        (V1, "/", "4:cpu,cpuacct:/", v1_files(-1), 64),
    ],
)
def test_a_cpu_quota_limits_the_cores(container, mount_line, root, group, files, expected):
    container(mount_line, root, group, files)
    assert module.cores() == expected


def test_a_system_without_control_groups_has_all_its_cores(container):
    assert module.cores() == 64


def test_a_container_gets_no_more_threads_than_its_quota(container):
    def thread_of(_):
        time.sleep(0.002)
        return threading.get_ident()

    container(V2, "/", "0::/", {"cpu.max": "200000 100000"})
    assert len(set(ordered_map(thread_of, range(32)))) <= 2
