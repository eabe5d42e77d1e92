"""Commands under ulimit, and writes that fail."""

import re
import subprocess
from pathlib import Path

import pytest

import imagereg as ir
from tests.kit.processes import CHAINS, QUICK, completed, contents, job

DATA = ["--table", "participants.tsv", "--image", "scan=sub-*.nii"]
FIT = ["fit", "mass-univariate", "scan ~ exposure", *DATA, "--out", "out"]


def memory_limit(spare):
    """As `ulimit -v`, but from what JAX takes on this machine."""
    return f"""
import resource, psutil, jax, imagereg.cli.fit
jax.numpy.zeros(())
limit = psutil.Process().memory_info().vms + {spare:.0f}
resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
"""


def disk_fills(size, after):
    """As `ulimit -f`, from the moment that a function of imagereg's returns."""
    module, _, name = after.rpartition(".")
    return f"""
import pkgutil, resource
owner = pkgutil.resolve_name("imagereg.{module}")
original = getattr(owner, "{name}")
def filling(*arguments, **options):
    result = original(*arguments, **options)
    resource.setrlimit(resource.RLIMIT_FSIZE, ({size}, resource.RLIM_INFINITY))
    return result
setattr(owner, "{name}", filling)
"""


def test_a_table_too_large_for_ulimit_is_refused(cohort):
    with Path("participants.tsv").open("ab") as table:
        table.truncate(150_000_000)
    code, printed = completed(*FIT, before=memory_limit(2e8))
    assert code == 2
    assert re.fullmatch(r"imagereg: error: The table .* free under ulimit -v\. .*\n", printed)


def test_a_fit_with_no_room_to_compile_is_refused(cohort):
    code, printed = completed(*FIT, before=memory_limit(3e8))
    assert code == 2
    assert re.fullmatch(r"imagereg: error: Fitting .* free under ulimit -v\. .*\n", printed)


@pytest.mark.parametrize("call", ["bytearray(2**34)", "jax.numpy.ones(2**31).block_until_ready()"])
def test_running_out_all_the_same_gives_one_message(cohort, call):
    greedy = f"imagereg.MassUnivariate.bind = lambda *_: {call}"
    code, printed = completed(*FIT, before=memory_limit(2e9) + greedy)
    assert code == 1
    assert re.fullmatch(
        r"imagereg: error: Ran out of memory under ulimit -v.*voxel_size.*\n", printed
    )


def test_a_result_too_large_for_the_disk_is_refused_before_the_fit(cohort):
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (150_000, 150_000))\n"
    never = "import imagereg; imagereg.MassUnivariate.bind = None"
    code, printed = completed(*FIT, before=limit + never)
    assert code == 2
    assert re.search(r"out/fit.nc needs about .* is free under ulimit -f", printed)
    assert not Path("out").exists()


def test_paths_are_checked_before_an_image_is_read(cohort, command):
    Path("sub-1.nii").write_text("not an image")
    code, printed = command(*FIT, "--checkpoint", "participants.tsv/state.npz")
    assert (code, "Cannot write participants.tsv/state.npz" in printed) == (2, True)
    code, printed = command(*FIT[:-1], "participants.tsv/out")
    assert (code, "Cannot write to" in printed) == (2, True)
    Path("out").mkdir()
    Path("out/maps").touch()
    code, printed = command(*FIT, "--overwrite")
    assert (code, "Cannot write out/maps" in printed) == (2, True)


def test_a_fit_that_cannot_be_saved_is_kept_and_so_is_the_earlier_one(cohort, command, monkeypatch):
    assert command(*FIT)[0] == 0
    earlier = contents("out")
    monkeypatch.setenv("TMPDIR", str(cohort))
    full = disk_fills(100_000, after="MassUnivariate.fit")
    code, printed = completed(*FIT, "--overwrite", "--seed", 7, before=full)
    assert code == 1, printed
    assert f"Cannot write {cohort}/out/fit.nc: File too large" in printed
    assert contents("out") == earlier
    subprocess.run(re.search("cat .*", printed)[0], shell=True, check=True)
    assert ir.load("fit.nc").attrs["seed"] == 7


def test_a_job_whose_report_cannot_be_written_does_not_fit_again(here, command, monkeypatch):
    full = disk_fills(20_000, after="workflow.output.write_maps")
    code, printed = completed("run", job(QUICK), before=full)
    assert code == 2
    assert f"Cannot write {here}/job-results/report.html: File too large" in printed
    monkeypatch.setattr(ir.MassUnivariate, "bind", None)
    assert command("run", "job.toml")[0] == 0
    assert (here / "job-results" / "report.html").exists()


def test_chains_go_on_when_their_checkpoint_fails(here):
    room = """
import imagereg.inference.checkpoint as checkpoint, resource
write = checkpoint.write_checkpoint
def on_a_full_disk(*arguments):
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, resource.RLIM_INFINITY))
    try:
        write(*arguments)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
checkpoint.write_checkpoint = on_a_full_disk
"""
    code, printed = completed("run", job(CHAINS), before=room)
    assert code == 0
    assert printed.count(f"Warning: Cannot write {here}/job-results/checkpoint.npz: File too") == 1
    assert ir.load("job-results/fit.nc").posterior.sizes["draw"] == 20
