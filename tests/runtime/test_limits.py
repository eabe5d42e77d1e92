from types import SimpleNamespace

import jax
import pytest

import imagereg as ir
from imagereg.runtime import limits
from imagereg.runtime.resources import available_memory, require_memory

MB = 10**6
NAMES = {
    "cgroup2": ("memory.max", "memory.current", "inactive_file", "max"),
    "cgroup": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file", 2**63 - 1),
}


@pytest.mark.parametrize("kind", NAMES)
@pytest.mark.parametrize("root", ["/", "/slurm"], ids=["host", "container"])
@pytest.mark.parametrize("limited", ["job", "job/step"])
def test_the_guard_reads_its_cgroup_and_those_above(tmp_path, monkeypatch, kind, root, limited):
    limit, usage, cache, unlimited = NAMES[kind]
    top = tmp_path / "mount" / ("slurm" if root == "/" else "")
    for name in ("job", "job/step", "other-job"):
        (top / name).mkdir(parents=True)
        most = {limited: 100 * MB, "other-job": MB}.get(name, unlimited)
        (top / name / limit).write_text(f"{most}\n")
        (top / name / usage).write_text(f"{90 * MB}\n")
        (top / name / "memory.stat").write_text(f"anon 1\n{cache} {30 * MB}\n")
    line, options = ("0:", "rw") if kind == "cgroup2" else ("4:memory", "rw,memory")
    (tmp_path / "cgroup").write_text(f"5:cpu:/elsewhere\n{line}:/slurm/job/step\n")
    mount = f"36 32 0:33 {root} {tmp_path / 'mount'} rw shared:9 - {kind} cgroup {options}\n"
    (tmp_path / "mountinfo").write_text(f"22 1 8:1 / / rw - ext4 /dev/sda rw\n{mount}")
    monkeypatch.setattr(limits, "_PROC", tmp_path)

    assert available_memory() == 40 * MB
    with pytest.raises(ir.InputError, match=r"40\.0 MB is free under the job's .* cgroup"):
        require_memory(50 * MB, "This", "")


def test_the_guard_reads_the_devices_memory(monkeypatch):
    study, _ = ir.simulate.stcar_image_on_scalar(20, shape=(6, 6))
    stats = {"bytes_limit": 5000, "bytes_in_use": 4000}

    class Card:
        def memory_stats(self):
            return stats

    monkeypatch.setattr(jax, "device_put", lambda _: SimpleNamespace(devices=lambda: {Card()}))
    with pytest.raises(ir.InputError, match=r"1\.0 kB is free on the device"):
        ir.MassUnivariate("image ~ exposure").fit(study, dtype="float32")
