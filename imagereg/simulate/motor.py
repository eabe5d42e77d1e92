"""The cohort of `imagereg demo`."""

from typing import Any

import numpy as np

from imagereg.data.images.overlays import sample_volume
from imagereg.data.study import Study
from imagereg.runtime.messages import require_integer
from imagereg.simulate.simulation import Simulation, smooth_noise, truth_maps
from imagereg.spatial.domain import Domain

_ACTIVE_Z = 3.0


def motor_cohort(n: int = 80, *, seed: int = 0) -> Simulation:
    """`scan ~ dose + age + sex` on the MNI template at 4 mm, where dose's map is a real motor map.

    The template and the map (NeuroVault image 10426, kept where `|z| > 3`) ship with nilearn.

    Args:
        n: Subjects.
        seed: For the random numbers.

    Example:
        >>> import imagereg as ir
        >>> study, truth = ir.simulate.motor_cohort(4)
        >>> truth["coef"].dims
        ('term', 'location')
    """
    import nibabel as nib
    from nilearn import datasets

    require_integer("n", n)
    rng, template = np.random.default_rng(seed), datasets.load_mni152_template()
    affine = template.affine @ np.diag([4, 4, 4, 1])
    anatomy = template.get_fdata(dtype=np.float32)[::4, ::4, ::4]
    domain = Domain.grid(anatomy > 0.2, affine)
    motor = nib.Nifti1Image.from_filename(datasets.load_sample_motor_activation_image())
    z = sample_volume(motor.get_fdata(), motor.affine, domain.coords)
    effect, anatomy = np.where(np.abs(z) > _ACTIVE_Z, 0.12 * z, 0), anatomy[domain.mask]

    table: dict[str, Any] = {
        "participant_id": [f"sub-{number + 1:02d}" for number in range(n)],
        "dose": rng.normal(size=n).round(2),
        "age": rng.integers(20, 80, n),
        "sex": rng.choice(["F", "M"], n),
    }
    scans = np.outer(100 - 0.05 * np.array(table["age"]), anatomy) + np.outer(table["dose"], effect)
    scans += smooth_noise(rng, n, domain, 0) + 0.4 * smooth_noise(rng, n, domain, 2)
    study = Study({"scan": scans.astype(np.float32)}, table, domain)
    return Simulation(study, truth_maps({"dose": effect}))
