"""Free memory, and work that does not fit in it."""

import pytest
from helpers import assert_same_result, named
from scipy import sparse

import svhc_sc as sv
from svhc_sc._core.runtime import memory


def test_a_job_too_large_is_refused_before_it_starts():
    adata = named(sparse.csr_matrix((5, 1_000_000)))
    with pytest.raises(MemoryError, match=r"1,000,000 elements.* GB.*mask_var"):
        sv.tl.svhc(adata, method="complete")


@pytest.mark.parametrize(
    ("line", "folder", "files"),
    [
        ("0::/job/step", "job", ("memory.max", "memory.current", "inactive_file")),
        (
            "4:memory:/job",
            "memory",
            ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
        ),
    ],
)
def test_container_limits_count(tmp_path, monkeypatch, line, folder, files):
    (tmp_path / folder).mkdir()
    (tmp_path / "own").write_text(f"3:cpu:/\n{line}\n")
    (tmp_path / "memory.max").write_text("max\n")
    for name, text in zip(
        (*files[:2], "memory.stat"), (5000, 3000, f"{files[2]} 500"), strict=True
    ):
        (tmp_path / folder / name).write_text(f"{text}\n")
    monkeypatch.setattr(memory, "_CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(memory, "_OWN_CGROUPS", tmp_path / "own")
    assert memory.free_bytes() == 2500


def test_little_memory_means_small_blocks_and_the_same_result(blocks, monkeypatch):
    expected = sv.tl.svhc(blocks, copy=True)
    monkeypatch.setattr(memory, "free_bytes", lambda: 100_000)
    assert_same_result(sv.tl.svhc(blocks, copy=True), expected)
