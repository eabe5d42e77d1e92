import nibabel as nib
import numpy as np
import pytest

import imagereg as ir
from imagereg.cli import main


@pytest.fixture
def cohort(tmp_path, monkeypatch):
    """A folder of small 2-D images with a table and a two-region atlas, as the working folder."""
    study, _ = ir.simulate.stcar_image_on_scalar(60, shape=(8, 8), pattern="disc", noise_variance=1)
    study.table["participant_id"] = [f"sub-{number}" for number in range(60)]
    study.table["age"] = ["89+", *range(20, 79)]
    study.table.to_csv(tmp_path / "participants.tsv", sep="\t", index=False)
    for subject, values in zip(study.table["participant_id"], study.images["image"], strict=True):
        nib.save(nib.Nifti1Image(values.reshape(8, 8, 1), np.eye(4)), tmp_path / f"{subject}.nii")
    labels = np.repeat([1, 2], 32).reshape(8, 8, 1).astype(np.int16)
    nib.save(nib.Nifti1Image(labels, np.eye(4)), tmp_path / "atlas.nii")
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def command(capsys):
    """Run the command line in this process. Returns the exit code and all that it printed."""

    def run(*arguments):
        code = main([str(argument) for argument in arguments])
        return code, "".join(capsys.readouterr())

    return run


@pytest.fixture
def here(tmp_path, monkeypatch):
    """An empty working folder."""
    monkeypatch.chdir(tmp_path)
    return tmp_path
