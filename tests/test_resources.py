"""Control groups are laid out in temporary folders, as the kernel shows them. Limits and BLAS are the real ones."""

import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import psutil
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from marginalstan import resources
from marginalstan.errors import InputError
from marginalstan.resources import cores, memory_bytes, one_blas_thread, require_memory, threads_for

GB = 2**30
NO_LIMIT = 9223372036854771712


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """64 GB and 16 cores, without /proc, rlimits or sysconf. Call it to put the process in a control group."""
    monkeypatch.setattr(resources, "_PROC", tmp_path)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=64 * GB))
    monkeypatch.setattr(psutil, "Process", lambda: SimpleNamespace(cpu_affinity=lambda: range(16)))
    monkeypatch.delattr("os.sysconf", raising=False)

    def confine(controllers, group, files, root="/"):
        mount = tmp_path / "control groups"
        for name, text in files.items():
            (mount / name).parent.mkdir(parents=True, exist_ok=True)
            (mount / name).write_text(f"{text}\n")
        kind = f"cgroup cgroup rw,{controllers}" if controllers else "cgroup2 cgroup2 rw"
        escaped = str(mount).replace(" ", r"\040")
        (tmp_path / "cgroup").write_text(f"5:cpuset:/other\n4:{controllers}:{group}\n")
        (tmp_path / "mountinfo").write_text(
            f"22 1 8:1 / / rw - ext4 /dev/sda1 rw\n36 22 0:33 {root} {escaped} rw,nosuid shared:9 - {kind}\n"
        )

    return confine


def test_a_system_without_control_groups_has_the_whole_machine(machine, monkeypatch):
    assert (memory_bytes(), cores()) == (64 * GB, 16)
    monkeypatch.setattr(psutil, "Process", SimpleNamespace)  # macOS has no affinity
    monkeypatch.setattr("os.cpu_count", lambda: 10)
    assert cores() == 10


@pytest.mark.parametrize(
    ("controllers", "group", "root", "files", "gigabytes"),
    [
        ("", "/", "/", {"memory.max": 2 * GB}, 2),
        ("", "/", "/", {"memory.max": "max"}, 64),
        ("", "/", "/", {"memory.max": 100 * GB}, 64),
        ("", "/a/b/c", "/", {"a/memory.max": 3 * GB, "a/b/memory.max": 5 * GB, "a/b/c/memory.max": "max"}, 3),
        ("", "/a/b:c", "/", {"a/memory.max": 3 * GB, "a/b:c/memory.max": GB}, 1),
        ("", "/a", "/", {"a/memory.max": "max", "b/memory.max": GB, "a/child/memory.max": GB}, 64),
        ("", "/../a", "/", {"memory.max": GB}, 64),
        ("memory", "/", "/", {"memory.limit_in_bytes": NO_LIMIT}, 64),
        ("memory", "/job/step", "/", {"job/memory.limit_in_bytes": GB, "job/step/memory.limit_in_bytes": NO_LIMIT}, 1),
        ("memory", "/docker/1f", "/docker/1f", {"memory.limit_in_bytes": 4 * GB}, 4),
        ("memory", "/docker/1f/a", "/docker/1f", {"a/memory.limit_in_bytes": 4 * GB}, 4),
        ("memory", "/pod/1f", "/pod/1f", {"memory.stat": f"rss 5\nhierarchical_memory_limit {6 * GB}"}, 6),
    ],
)
def test_memory_is_the_least_limit_above_the_process(machine, controllers, group, root, files, gigabytes):
    machine(controllers, group, files, root)
    assert memory_bytes() == gigabytes * GB


@pytest.mark.parametrize(
    ("controllers", "files", "expected"),
    [
        ("", {"a/b/cpu.max": "max 100000"}, 16),
        ("", {"a/cpu.max": "250000 100000", "a/b/cpu.max": "800000 100000"}, 3),
        ("", {"a/b/cpu.max": "1000 100000"}, 1),
        ("", {"a/b/cpu.max": "6400000 100000"}, 16),
        ("cpu,cpuacct", {"a/cpu.cfs_quota_us": 100000, "a/cpu.cfs_period_us": 50000}, 2),
        ("cpu,cpuacct", {"a/cpu.cfs_quota_us": -1, "a/cpu.cfs_period_us": 100000}, 16),
    ],
)
def test_cores_follow_the_least_quota(machine, controllers, files, expected):
    machine(controllers, "/a/b", files)
    assert cores() == expected


def test_work_past_four_fifths_of_the_memory_is_refused(machine):
    machine("", "/", {"memory.max": 10 * GB})
    require_memory(7.9 * GB / 8, "It", "Do less.")
    with pytest.raises(InputError, match=r"It would need about 8\.1 GB .* 10\.0 GB\. Do less\."):
        require_memory(8.1 * GB / 8, "It", "Do less.")


@pytest.mark.skipif(sys.platform != "linux", reason="sets Linux's limits")
@pytest.mark.parametrize(("limit", "used"), [("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data")])
def test_real_limits_on_a_process(limit, used):
    script = f"""
import psutil
from marginalstan.resources import cores, memory_bytes
process, held = psutil.Process(), bytes(2**27)
process.cpu_affinity(process.cpu_affinity()[:1])
process.rlimit(psutil.{limit}, (process.memory_info().{used} + 2**28,) * 2)
print(cores(), memory_bytes())
"""
    count, room = map(int, subprocess.check_output([sys.executable, "-c", script]).split())
    assert count == 1
    assert 0.95 * 2**28 < room < 1.05 * 2**28


@pytest.fixture(params=["installed", "for each thread"])
def blas_threads(request, monkeypatch):
    """A function that reads BLAS's thread count, which starts at 3."""
    if request.param == "for each thread":
        local = threading.local()
        library = SimpleNamespace(
            get_num_threads=lambda: getattr(local, "threads", 3), set_num_threads=lambda n: setattr(local, "threads", n)
        )
        monkeypatch.setattr(resources, "_blas_libraries", lambda: [library])
        yield lambda: {library.get_num_threads()}
        return

    def read():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    def elsewhere(work):
        with ThreadPoolExecutor(1) as pool:
            return pool.submit(work).result()

    resources._blas_libraries()
    limits = elsewhere(lambda: threadpool_limits(3, "blas"))
    if read() != {3}:
        pytest.skip("this BLAS has no setting for the whole process")
    yield read
    elsewhere(limits.restore_original_limits)


def test_overlapping_blocks_restore_blas(blas_threads):
    with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as two:
        first, second = threads_for(1e6), one_blas_thread()
        one.submit(first.__enter__).result()
        two.submit(second.__enter__).result()
        assert one.submit(blas_threads).result() == {1}
        one.submit(first.__exit__, None, None, None).result()
        assert two.submit(blas_threads).result() == {1}
        two.submit(second.__exit__, None, None, None).result()
        assert one.submit(blas_threads).result() == two.submit(blas_threads).result() == blas_threads() == {3}


def test_blocks_nest_and_survive_an_error(blas_threads):
    with one_blas_thread():
        with pytest.raises(ZeroDivisionError), one_blas_thread():
            _ = 1 / 0
        assert blas_threads() == {1}
    assert blas_threads() == {3}
    with threads_for(1e12):
        assert blas_threads() == {3}


def test_a_limit_of_the_users_own_is_restored():
    def read():
        return {library.get_num_threads() for library in resources._blas_libraries()}

    if not read():
        pytest.skip("this BLAS has no setting")
    with threadpool_limits(3, "blas"):
        with one_blas_thread():
            assert read() == {1}
        assert read() == {3}
