"""`imagereg demo`."""

import glob
from argparse import Namespace
from pathlib import Path

import numpy as np

from imagereg.cli import fit
from imagereg.cli.arguments import build_parser
from imagereg.data.study import Study
from imagereg.results.container import group
from imagereg.results.export import write_image, write_table
from imagereg.results.geometry import domain_of
from imagereg.results.images import as_image
from imagereg.results.selection import discoveries
from imagereg.simulate.motor import motor_cohort
from imagereg.workflow.output import OUTPUTS, require_unused

_MARK = "SIMULATED.txt"
_NOTICE = (
    "This cohort is simulated: nilearn's MNI template, plus its real motor map (left against right "
    "button press) times each subject's dose, plus noise."
)


def run(options: Namespace) -> None:
    cohort = options.out / "cohort"
    # An earlier demo may be replaced, since it holds nothing of the user's.
    if not (cohort / _MARK).exists():
        require_unused(options.out, (*OUTPUTS, "cohort"), overwrite=None)
    print(_NOTICE, flush=True)
    study, truth = motor_cohort()
    effect = truth["coef"].sel(term="dose").values
    write_cohort(study, effect, cohort)

    arguments = ["fit", "stcar", "scan ~ dose", "--controls=age + sex", "--overwrite"]
    arguments += [f"--table={cohort / 'participants.tsv'}", f"--out={options.out}"]
    arguments += [f"--image=scan={glob.escape(str(cohort))}/sub-*_scan.nii.gz"]
    idata = fit.run(build_parser().parse_args(arguments))

    effect = study.domain.scatter(effect, 0)[domain_of(idata).mask]
    found = discoveries(idata, 0.05).sel(term="dose").values
    false = np.sum(effect[found] == 0) / max(found.sum(), 1)
    correlation = np.corrcoef(effect, group(idata, "maps")["mean"].sel(term="dose"))[0, 1]
    print(
        f"Against the simulated truth: found {found[effect != 0].mean():.0%} of the "
        f"{np.count_nonzero(effect):,} active voxels; {false:.1%} "
        f"of the discoveries are false; the map's correlation with the truth is {correlation:.2f}."
    )


def write_cohort(study: Study, effect: np.ndarray, cohort: Path) -> None:
    """Write the table, an image a subject, and the true map."""
    write_table(study.table, cohort / "participants.tsv")
    (cohort / _MARK).write_text(_NOTICE + "\n")
    write_image(as_image(study.domain, effect), cohort, "truth")
    for subject, values in zip(study.subjects, study.images["scan"], strict=True):
        write_image(as_image(study.domain, values), cohort, f"{subject}_scan")
