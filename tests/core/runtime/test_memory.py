"""Free memory, and work that does not fit in it."""

import pytest
from helpers import assert_same_result, named
from scipy import sparse

import svhc_sc as sv
from svhc_sc._core.runtime import memory


@pytest.fixture(autouse=True)
def _ask_the_system(monkeypatch):
    monkeypatch.delenv("SVHC_SC_MEMORY_GB")


def test_a_job_too_large_is_refused_before_it_starts():
    adata = named(sparse.csr_matrix((5, 1_000_000)))
    with pytest.raises(MemoryError, match=r"1,000,000 genes.* GB.*mask_var"):
        sv.tl.svhc(adata, method="complete")


def test_little_memory_means_small_blocks_and_the_same_result(blocks, monkeypatch):
    expected = sv.tl.svhc(blocks, copy=True)
    monkeypatch.setattr(memory, "free_bytes", lambda: 100_000)
    assert_same_result(sv.tl.svhc(blocks, copy=True), expected)


V1 = ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_")


@pytest.mark.parametrize(
    ("line", "folder", "files"),
    [
        ("0::/job/step", "job", ("memory.max", "memory.current", "")),
        ("4:memory:/job", "memory", V1),
        ("4:cpu,memory:/job", "cpu,memory", V1),
    ],
)
def test_a_containers_limit_counts_and_its_cache_is_free(
    tmp_path, monkeypatch, line, folder, files
):
    limit, usage, prefix = files
    (tmp_path / folder).mkdir()
    (tmp_path / "cgroup").write_text(f"3:cpu:/\n{line}\n")
    (tmp_path / "memory.max").write_text("max\n")
    stat = {"active_file": 14_000, "inactive_file": 500, "shmem": 300, "anon": 1000}
    lines = "".join(f"{prefix}{name} {value}\n" for name, value in stat.items())
    for name, text in {limit: "16000\n", usage: "15800\n", "memory.stat": lines}.items():
        (tmp_path / folder / name).write_text(text)
    monkeypatch.setattr(memory, "_CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(memory, "_PROCESS_CGROUPS", tmp_path / "cgroup")
    assert memory.free_bytes() == 14_700


def test_the_user_can_say_what_is_free(monkeypatch):
    monkeypatch.setenv("SVHC_SC_MEMORY_GB", "5000")
    assert memory.fits(4e12)
    monkeypatch.setenv("SVHC_SC_MEMORY_GB", "0.05")
    with pytest.raises(MemoryError, match="0.05 GB is free.*SVHC_SC_MEMORY_GB"):
        sv.datasets.planted_modules(10_000)


@pytest.mark.parametrize("text", ["16G", "0", "-1", "nan", "inf"])
def test_a_bad_override_is_named(monkeypatch, text):
    monkeypatch.setenv("SVHC_SC_MEMORY_GB", text)
    with pytest.raises(ValueError, match="SVHC_SC_MEMORY_GB must be"):
        memory.free_bytes()
