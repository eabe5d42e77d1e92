"""The real cohorts, read as their files are."""

import numpy as np

import imagereg as ir
from benchmarks.common import SHARED

DATA = SHARED / "data"


def stroke():
    """The 944 subjects with an image, age, sex and NIHSS, at 3 mm."""
    study = ir.load_study(
        DATA / "stroke" / "participants.tsv",
        {"lesion": "NIfTI/*_lesion.nii.gz"},
        voxel_size=3,
        min_nonzero=10,
        replace={"89+": 89},
    )
    return study.subset(study.table[["nihss", "age", "sex"]].notna().all(axis=1))


def stroke_folds(study):
    """Each subject's number, modulo 5."""
    return np.array([int(subject.removeprefix("sub-")) % 5 for subject in study.subjects])


def emotion():
    return ir.load_study(
        DATA / "emotion" / "X_Y_data.txt", {"contrast": "con_*.img"}, match="order"
    )


def caudate():
    folder = DATA / "caudate"
    images = {"thickness": "thickness/*.gii"}
    return ir.load_study(folder / "participants.tsv", images, mesh=folder / "left_caudate.surf.gii")
