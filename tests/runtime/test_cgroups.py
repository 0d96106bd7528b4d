"""The memory that control groups leave, on made-up trees in the kernel's formats."""

import math

import pytest

import torchmg as mg
from torchmg.runtime import cgroups, limits

MB = 10**6
UNLIMITED = 2**63 - 4096
VERSION_2 = "30 23 0:26 {root} {mount} rw,nosuid shared:4 - cgroup2 cgroup2 rw\n"
VERSION_1 = "29 23 0:25 / /nowhere rw - cgroup cgroup rw,cpu\n31 23 0:27 {root} {mount} rw - cgroup cgroup rw,memory\n"


@pytest.fixture
def job(tmp_path, monkeypatch):
    def put(membership, mounts, values, root="/"):
        mount = tmp_path / "control groups"
        (tmp_path / "cgroup").write_text(membership)
        (tmp_path / "mountinfo").write_text(mounts.format(root=root, mount=str(mount).replace(" ", r"\040")))
        for name, value in values.items():
            (mount / name).parent.mkdir(parents=True, exist_ok=True)
            (mount / name).write_text(f"{value}\n")

    monkeypatch.setattr(cgroups, "PROCESS", tmp_path)
    return put


@pytest.mark.parametrize(
    ("values", "swap", "left"),
    [
        ({"slurm/job/step/memory.max": "max", "other/memory.max": 5}, 0, math.inf),
        ({"slurm/job/step/memory.max": 1000, "slurm/job/step/memory.current": 300}, 0, 700),
        ({"slurm/job/step/memory.max": 1000}, 0, 990),
        ({"slurm/job/step/memory.max": 1000, "slurm/memory.max": 5000, "slurm/memory.current": 4800}, 0, 200),
        (
            {"memory.max": 1000, "memory.current": 900, "memory.stat": "anon 1\nactive_file 200\ninactive_file 300"},
            0,
            600,
        ),
        ({"memory.max": 1000, "memory.current": 300}, 50, 750),
        ({"memory.max": 1000, "memory.current": 300, "slurm/job/memory.swap.max": 0}, 50, 700),
        ({"memory.max": 1000, "memory.current": 300, "memory.swap.max": 40, "memory.swap.current": 15}, 50, 725),
    ],
)
def test_version_2(job, values, swap, left):
    job("0::/slurm/job/step\n", VERSION_2, values)
    assert cgroups.headroom(10, swap) == left


@pytest.mark.parametrize(
    ("values", "swap", "left"),
    [
        ({"job/memory.limit_in_bytes": 1000, "job/memory.usage_in_bytes": 300}, 0, 700),
        ({"job/memory.limit_in_bytes": UNLIMITED, "memory.limit_in_bytes": 900, "memory.usage_in_bytes": 800}, 0, 100),
        ({"job/memory.stat": "hierarchical_memory_limit 1000", "job/memory.usage_in_bytes": 300}, 0, 700),
        (
            {
                "memory.limit_in_bytes": 900,
                "memory.usage_in_bytes": 800,
                "memory.stat": "inactive_file 1\ntotal_inactive_file 500",
            },
            0,
            600,
        ),
        (
            {"memory.limit_in_bytes": 900, "memory.memsw.limit_in_bytes": 950, "memory.memsw.usage_in_bytes": 30},
            500,
            920,
        ),
    ],
)
def test_version_1(job, values, swap, left):
    job("5:cpu:/other\n4:memory:/job\n0::/\n", VERSION_1, values)
    assert cgroups.headroom(10, swap) == left


@pytest.mark.parametrize(("group", "left"), [("/docker/a1/inner", 400), ("/docker/a1", 990), ("/../outside", 990)])
def test_a_container_sees_its_own_group_as_the_root(job, group, left):
    job(f"0::{group}\n", VERSION_2, {"memory.max": 1000, "inner/memory.max": 410}, root="/docker/a1")
    assert cgroups.headroom(10, 0) == left


def test_a_system_without_control_groups(job):
    assert cgroups.headroom(10, 0) == math.inf and limits.available() > 100 * MB


def test_a_medium_that_its_job_has_no_room_for_is_refused(job):
    """Its matrix takes about 300 MB to make."""
    job("0::/job\n", VERSION_2, {"job/memory.max": 400 * MB, "job/memory.current": 220 * MB, "job/memory.swap.max": 0})
    assert limits.available() == 180 * MB
    with pytest.raises(mg.InputError, match=r"needs at least .* and 180 MB is available"):
        mg.conductance((1300, 1300)).to_scipy()
