"""Limits on memory and cores, from files as the kernel's documentation of cgroups has them."""

import os
from types import SimpleNamespace

import psutil
import pytest

from sos_rational.sdp.machine import available_threads, free_memory

MB = 10**6
V2 = "30 23 0:26 / /sys/fs/cgroup rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate\n"
V1 = (
    "36 25 0:31 {top} /sys/fs/cgroup/memory rw shared:15 - cgroup cgroup rw,memory\n"
    "37 25 0:32 {top} /sys/fs/cgroup/cpu,cpuacct rw - cgroup cgroup rw,cpu,cpuacct\n"
    "22 1 8:1 / / rw,relatime shared:1 - ext4 /dev/sda1 rw\n"
)
MACHINES = {
    "no cgroups, as on Windows and macOS": ({}, 8000, 16),
    "v2 without limits": (
        {
            "proc/self/cgroup": "0::/\n",
            "proc/self/mountinfo": V2,
            "sys/fs/cgroup/memory.max": "max\n",
            "sys/fs/cgroup/memory.current": 700 * MB,
            "sys/fs/cgroup/cpu.max": "max 100000\n",
        },
        8000,
        16,
    ),
    "v2 under Slurm, with the limits on the job": (
        {
            "proc/self/cgroup": "0::/slurm/job_7/step_0\n",
            "proc/self/mountinfo": V2,
            "sys/fs/cgroup/slurm/job_7/step_0/memory.max": "max\n",
            "sys/fs/cgroup/slurm/job_7/step_0/memory.current": 100 * MB,
            "sys/fs/cgroup/slurm/job_7/memory.max": 2000 * MB,
            "sys/fs/cgroup/slurm/job_7/memory.current": 700 * MB,
            "sys/fs/cgroup/slurm/job_7/memory.stat": f"anon 5\ninactive_file {200 * MB}\n",
            "sys/fs/cgroup/slurm/cpu.max": "250000 100000\n",
        },
        1500,
        3,
    ),
    "v1 in Docker, which mounts only its own group": (
        {
            "proc/self/cgroup": "5:memory:/docker/abc\n3:cpu,cpuacct:/docker/abc\n1:name=x:/\n",
            "proc/self/mountinfo": V1.format(top="/docker/abc"),
            "sys/fs/cgroup/memory/memory.limit_in_bytes": 1000 * MB,
            "sys/fs/cgroup/memory/memory.usage_in_bytes": 400 * MB,
            "sys/fs/cgroup/memory/memory.stat": f"inactive_file 1\ntotal_inactive_file {50 * MB}",
            "sys/fs/cgroup/cpu,cpuacct/cpu.cfs_quota_us": "50000\n",
            "sys/fs/cgroup/cpu,cpuacct/cpu.cfs_period_us": "100000\n",
        },
        650,
        1,
    ),
    "v1 nested, without a quota": (
        {
            "proc/self/cgroup": "5:memory:/slurm/job_7/task_0\n3:cpu,cpuacct:/\n",
            "proc/self/mountinfo": V1.format(top="/"),
            "sys/fs/cgroup/memory/memory.limit_in_bytes": 9223372036854771712,
            "sys/fs/cgroup/memory/memory.usage_in_bytes": 9000 * MB,
            "sys/fs/cgroup/memory/slurm/job_7/memory.limit_in_bytes": 3000 * MB,
            "sys/fs/cgroup/memory/slurm/job_7/memory.usage_in_bytes": 1000 * MB,
            "sys/fs/cgroup/cpu,cpuacct/cpu.cfs_quota_us": "-1\n",
            "sys/fs/cgroup/cpu,cpuacct/cpu.cfs_period_us": "100000\n",
        },
        2000,
        16,
    ),
    "damaged files": ({"proc/self/cgroup": "?\n", "proc/self/mountinfo": "?\n\n"}, 8000, 16),
}


@pytest.mark.parametrize("machine", MACHINES)
def test_the_tightest_limit_counts(machine, tmp_path, monkeypatch):
    files, megabytes, threads = MACHINES[machine]
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(str(text))
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=8000 * MB))
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(16), raising=False)
    assert (free_memory(tmp_path), available_threads(tmp_path)) == (megabytes * MB, threads)


def test_this_machine_has_finite_room():
    assert 0 < free_memory() <= psutil.virtual_memory().total
    assert 1 <= available_threads() <= os.cpu_count()
