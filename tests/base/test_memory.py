"""A problem that exceeds the memory limit of a job gets an error, before the job is killed."""

import pytest
from support.expectations import refused
from support.media import rough
from support.meshes import box
from support.problems import diffusion

from dolfinx_signlod.base import memory


@pytest.mark.parametrize(
    ("line", "limit"),
    [
        ("0::/slurm/job_7/step_0/task_1", "slurm/job_7/memory.max"),
        ("4:cpu,memory:/slurm/job_7/step_0", "memory/slurm/job_7/memory.limit_in_bytes"),
        ("0::/", "memory.max"),
    ],
)
def test_memory_limit_of_a_job(line, limit, control_groups):
    problem = diffusion(None, box(8), rough)
    (control_groups / "cgroup").write_text(f"{line}\n")
    (control_groups / "slurm/job_7/step_0").mkdir(parents=True)
    (control_groups / "slurm/job_7/step_0/memory.max").write_text("max\n")
    (control_groups / limit).parent.mkdir(parents=True, exist_ok=True)
    (control_groups / limit).write_text("1000000\n")
    with refused("Not enough memory"):
        problem.space()


@pytest.mark.parametrize(
    ("folder", "limit", "usage", "prefix"),
    [
        ("", "memory.max", "memory.current", ""),
        ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
    ],
)
def test_other_processes_of_a_job_count_but_not_its_cached_files(
    folder, limit, usage, prefix, control_groups
):
    group = control_groups / folder
    group.mkdir(exist_ok=True)
    (group / limit).write_text("1000000000\n")
    (group / usage).write_text("990000000\n")
    (group / "memory.stat").write_text(f"{prefix}active_file 1000\n{prefix}inactive_file 200\n")
    assert memory.available(ranks_on_node=1) == 10_001_200


def test_mumps_out_of_memory_is_not_blamed_on_the_contrast():
    problem = diffusion(None, box(16, "hexahedron"), rough)
    with refused(r"out of memory \(INFOG\(1\) = -1?9") as caught:
        problem.space(H=0.5, petsc_options={"mat_mumps_icntl_23": 1})
    assert "contrast" not in str(caught.value)
