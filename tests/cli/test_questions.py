"""Contrasts, joint tests, familywise control and exceedance, from flags and from a job file."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd

import imagereg as ir
from imagereg.workflow.questions import Questions, answer

FORMULA, CONTRAST = "scan ~ exposure + control1", "exposure - control1 / 2"
FIT = [
    "fit",
    "mass-univariate",
    FORMULA,
    "--table",
    "participants.tsv",
    "--image",
    "scan=sub-*.nii",
]
FLAGS = ["--contrast", CONTRAST, "--joint-test", "exposure + control1", "--exceeds", "0.5"]
FLAGS += ["--fwer", "0.1", "--statistic", "tfce", "--resamples", "19"]
JOB = f"""
out = "job"
data = {{ table = "participants.tsv", images = {{ scan = "sub-*.nii" }} }}
model = {{ name = "mass-univariate", formula = "{FORMULA}" }}

[results]
contrasts = ["{CONTRAST}"]
joint_tests = ["exposure + control1"]
fwer = 0.1
statistic = "tfce"
resamples = 19
exceeds = 0.5
"""


def test_flags_and_job_files_write_what_the_functions_give(cohort, command):
    code, printed = command(*FIT, *FLAGS, "--out", "fit")
    assert code == 0 and "exposure: whole-map p = " in printed and CONTRAST in printed
    assert command("report", "fit", *FLAGS, "--out", "again")[0] == 0
    Path("job.toml").write_text(JOB)
    assert command("run", "job.toml")[0] == 0

    idata = ir.load("fit/fit.nc")
    contrast = ir.contrast(idata, CONTRAST)
    found = ir.discoveries(contrast, fwer=0.1, statistic="tfce", resamples=19)
    expected = {
        (CONTRAST, "mean"): ir.maps(contrast)["mean"][0],
        (CONTRAST, "familywise_discoveries"): found[0],
        (CONTRAST, "familywise_p_value"): found["familywise_p_value"][0],
        ("exposure", "exceedance"): ir.maps(idata, exceeds=0.5)["exceedance"][1],
        ("exposure + control1", "joint_q_value"): ir.joint_test(
            idata, "exposure + control1"
        ).q_value,
    }
    for folder in map(Path, ("fit", "again", "job")):
        files = pd.read_csv(folder / "maps/index.tsv", sep="\t").set_index(["term", "stat"])["file"]
        for key, values in expected.items():
            written = nib.load(folder / "maps" / files[key]).get_fdata().ravel()
            np.testing.assert_allclose(written, values, rtol=1e-5, atol=1e-30)
        assert ("exposure", "joint_q_value") not in files
        assert f"Contrast {CONTRAST}" in (folder / "report.html").read_text()

    Path("job.toml").write_text(JOB.replace("exceeds = 0.5", "exceeds = 1"))
    assert command("run", "job.toml")[0] == 2


def test_a_misspelt_term_is_refused_before_the_fit(cohort, command):
    for flags in (["--contrast", "exposur - control1"], ["--joint-test", "exposur"]):
        code, printed = command(*FIT, *flags, "--out", "fit")
        assert code == 2 and "'exposur'" in printed and not Path("fit/fit.nc").exists()


def test_a_question_may_share_its_name_with_a_term():
    study, _ = ir.simulate.stcar_image_on_scalar(30, shape=(4, 4))
    idata = ir.MassUnivariate("image ~ exposure", errors="classical").fit(study)
    summary = answer(idata, Questions(["exposure"], ["exposure"]), 0.05).summary
    assert summary["term"].values.tolist() == ["Intercept", "exposure"]
    np.testing.assert_allclose(summary["joint_statistic"][1], summary["t"][1] ** 2)
