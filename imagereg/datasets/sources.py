"""Where each public cohort is published, under what terms, and how its files are read."""

import glob
from collections.abc import Callable
from importlib import resources
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple


class File(NamedTuple):
    """One file: its path in the publisher's repository, its path in our folder, and its hash."""

    published: str
    local: str
    sha256: str


class Source(NamedTuple):
    """A cohort in a GitHub repository. `arguments` gives `load_study`'s, from its folder."""

    summary: str
    repository: str
    commit: str
    licence: str
    citation: str
    arguments: Callable[[Path], dict[str, Any]]
    image_folder: str = ""  # the one folder of the repository that we keep apart, as it has it


def files_of(name: str) -> list[File]:
    """The files of a cohort. Each list is what `sha256sum` prints at the pinned commit."""
    listed = (resources.files(__package__) / "hashes" / f"{name}.sha256").read_text()
    files = []
    for line in listed.splitlines():
        sha256, published = line.split(maxsplit=1)
        path = PurePosixPath(published)
        folder = path.parent.name if path.parent.name == SOURCES[name].image_folder else ""
        files.append(File(published, str(PurePosixPath(folder, path.name)), sha256))
    return files


def _pattern(folder: Path, pattern: str) -> str:
    return str(Path(glob.escape(str(folder)), pattern))


def _stroke(folder: Path) -> dict[str, Any]:
    return {
        "table": folder / "participants.tsv",
        "images": {"lesion": _pattern(folder / "NIfTI", "bwsrsub-*_lesion.nii.gz")},
        "replace": {"89+": 89},
    }


def _nspn(folder: Path) -> dict[str, Any]:
    # The myelin table's columns are named as the thickness table's are.
    myelin = folder / "PARC_500aparc_MT_projfrac+030_mean_behavmerge.csv"
    return {
        "table": folder / "PARC_500aparc_thickness_behavmerge.csv",
        "images": {"thickness": "*_thickness", "myelin": f"{myelin}:*_thickness"},
        "id_column": "nspn_id",
        "coords": folder / "500.centroids.txt",
        "names": folder / "500.names.txt",
    }


def _lesymap(folder: Path) -> dict[str, Any]:
    import pandas as pd

    return {
        "table": pd.read_csv(folder / "behavior.txt", names=["score"]),
        "images": {"lesion": _pattern(folder / "lesions", "Subject_*.nii.gz")},
        "match": "order",
    }


def _emotion(folder: Path) -> dict[str, Any]:
    return {
        "table": folder / "X_Y_data.txt",
        "images": {"contrast": _pattern(folder, "con_008100*.img")},
        "match": "order",
    }


SOURCES = {
    "stroke": Source(
        "1,449 lesion maps at 1 mm, with stroke severity (NIHSS). Load it with a voxel_size.",
        "neurolabusc/StrokeOutcomeOptimizationProjectDemo",
        "ae553f82c24721dec4cd3bcffdd6c952257e8dba",
        "BSD-2-Clause; the raw data (OpenNeuro ds004889) is CC0",
        "Absher et al. 2024, Scientific Data 11, 839",
        _stroke,
        image_folder="NIfTI",
    ),
    "nspn": Source(
        "Cortical thickness and myelin in 308 parcels, for 297 people aged 14 to 24.",
        "KirstieJane/NSPN_WhitakerVertes_PNAS2016",
        "5c9c46caf91768d4cadec2b24078b640f05d3d76",
        "MIT",
        "Whitaker et al. 2016, doi:10.1073/pnas.1601745113",
        _nspn,
    ),
    "lesymap": Source(
        "131 left-hemisphere lesions, and a score that the authors simulated from them.",
        "dorianps/LESYMAP",
        "f9e84486f0bb88f583f771a4c216f6d215ad8f3b",
        "Apache-2.0",
        "Pustina et al. 2018, Neuropsychologia 115, 154",
        _lesymap,
        image_folder="lesions",
    ),
    "emotion": Source(
        "30 fMRI contrast maps of reappraisal, with each subject's success at it.",
        "canlab/CanlabCore",
        "d53ea34c34c4331830614c1938e01eaca89828f2",
        "GPL-2.0-or-later",
        "Wager et al. 2008, Neuron 59, 1037",
        _emotion,
    ),
}
