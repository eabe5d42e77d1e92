"""The designs of Lin, Si and Kang (2024): subgroups in a cube and in a brain."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import special

from imagereg.components.matrices import symmetric_root
from imagereg.data.study import Study
from imagereg.runtime.messages import require_between, require_choice, require_integer
from imagereg.simulate.simulation import Simulation
from imagereg.spatial.domain import Domain
from imagereg.spatial.hermite import DECAY, unit_coordinates


def lasir_cube(
    n: int = 1000,
    *,
    shape: Sequence[int] = (25, 25, 25),
    sigma: float = 1.0,
    groups: int = 3,
    sites: int = 21,
    seed: int = 0,
) -> Simulation:
    """`image ~ x`, with the control `z` and a `site`. The groups differ only in their slopes.

    The slopes are a sum of waves, a Gaussian process and a central bump, of which `groups`
    takes the first few. The truth holds `coef`, `shared`, `label` and `probability`: what the
    true parameters make of each subject.

    Args:
        n: Subjects.
        shape: The grid.
        sigma: The noise's sd.
        groups: Their number, up to 3.
        sites: Their number.
        seed: For the random numbers.

    Example:
        >>> import imagereg as ir
        >>> study, truth = ir.simulate.lasir_cube(30, shape=(8, 8), sites=2)
        >>> truth["coef"].dims
        ('group', 'term', 'location')
    """
    require_integer("n", n)
    require_choice("number of groups", groups, (1, 2, 3))
    rng, domain = np.random.default_rng(seed), Domain.grid(np.ones(shape, bool))
    v = unit_coordinates(domain)
    waves = (np.sin(4 * v + [0, np.pi / 2, np.pi][: v.shape[1]])).sum(axis=1)
    bump = special.expit((0.5 - np.abs(v)) / 0.1).prod(axis=1)
    slopes = np.stack([waves, _process(rng, domain), bump])[:groups]
    coef = np.stack([np.broadcast_to(_process(rng, domain), slopes.shape), slopes], axis=1)
    z = rng.normal(0, np.sqrt(2), (n, 1))
    weights = np.array([[0.5, 1], [-0.6, 1], [0, 0]])[:groups]
    return _observe(rng, domain, coef, {"z": z[:, 0]}, weights, sites, 0.2, sigma, n)


def lasir_brain(
    n: int = 1000,
    *,
    mask: ArrayLike | None = None,
    sigma: float = 0.1,
    controls: int = 2,
    sites: int = 21,
    seed: int = 0,
) -> Simulation:
    """`image ~ x` in four groups, with binary controls `z1`, `z2`, … and a `site`.

    Each group has its own intercept and a slope of a few blobs, which is exactly zero between
    them. The default mask is nilearn's MNI template at 3 mm. The truth is as in `lasir_cube`.

    Args:
        n: Subjects.
        mask: A boolean image.
        sigma: The noise's sd.
        controls: Their number.
        sites: Their number.
        seed: For the random numbers.

    Example:
        >>> import imagereg as ir
        >>> study, truth = ir.simulate.lasir_brain(20, mask=[[True] * 12] * 12)
        >>> truth["coef"].dims
        ('group', 'term', 'location')
    """
    require_integer("n", n)
    require_integer("controls", controls, 0)
    rng, domain = np.random.default_rng(seed), _brain() if mask is None else Domain.grid(mask)
    v, coef = unit_coordinates(domain), np.empty((4, 2, domain.size))
    for maps in coef:
        distance = np.linalg.norm(v - v[rng.choice(domain.size, 4)][:, None], axis=-1)
        slope = np.array([0.2, 0.2, 0.15, -0.15]) @ np.exp(-(distance**2) / (2 * 0.15**2))
        maps[:] = 0.02 * _process(rng, domain), np.where(np.abs(slope) < 0.03, 0, slope)
    z = {f"z{j + 1}": 1.0 * (rng.random(n) < (0.4, 0.75)[j % 2]) for j in range(controls)}
    weights = rng.normal(0, 0.5 / np.sqrt(max(controls / 2, 1)), (4, 1 + controls))
    return _observe(rng, domain, coef, z, weights, sites, 0.02, sigma, n)


def _observe(
    rng: np.random.Generator,
    domain: Domain,
    coef: np.ndarray,
    controls: dict[str, np.ndarray],
    weights: np.ndarray,
    sites: int,
    nuisance: float,
    sigma: float,
    n: int,
) -> Simulation:
    require_integer("sites", sites)
    require_between("sigma", sigma, 0)
    gate = np.column_stack([np.ones(n), *controls.values()])
    x, site = rng.normal(size=n), rng.permutation(n) % sites
    labels = (gate @ weights.T + rng.gumbel(size=(n, len(coef)))).argmax(axis=1)
    shared = rng.normal(0, nuisance, (len(controls) + sites, domain.size))
    # Site effects sum to zero over subjects, so that the intercept is the one a fit estimates.
    shared[len(controls) :] -= np.bincount(site, minlength=sites) / n @ shared[len(controls) :]
    images, joint = np.empty((n, domain.size), np.float32), gate @ weights.T
    for i, image in enumerate(images):
        means = coef[:, 0] + x[i] * coef[:, 1]
        own = means[labels[i]] + sigma * rng.standard_normal(domain.size, np.float32)
        joint[i] -= np.square(own - means).sum(axis=1) / (2 * sigma**2)
        image[:] = own + gate[i, 1:] @ shared[: len(controls)] + shared[len(controls) + site[i]]
    names = np.array([f"site{s + 1:02d}" for s in range(sites)])
    study = Study({"image": images}, {"x": x, **controls, "site": names[site]}, domain)
    truth = {
        "coef": (("group", "term", "location"), coef),
        "shared": (("shared_term", "location"), shared),
        "label": ("subject", labels + 1),
        "probability": (("subject", "group"), special.softmax(joint, axis=1)),
    }
    coords = {
        "group": np.arange(1, len(coef) + 1),
        "term": ["Intercept", "x"],
        "shared_term": [*controls, *names],
        "location": np.arange(domain.size),
        "subject": study.subjects,
    }
    return Simulation(study, xr.Dataset(truth, coords))


def _process(rng: np.random.Generator, domain: Domain, roughness: float = 2.0) -> np.ndarray:
    """A draw from the modified squared-exponential kernel, which is a product over the axes."""
    field, lengths = rng.normal(size=domain.mask.shape), np.array(domain.mask.shape)
    for axis, length in enumerate(lengths):
        x = (np.arange(length) - (length - 1) / 2) * 2 / max(lengths.max() - 1, 1)
        kernel = np.exp(-DECAY * (x**2 + x[:, None] ** 2) - roughness * (x - x[:, None]) ** 2)
        field = np.moveaxis(np.tensordot(symmetric_root(kernel), field, (1, axis)), 0, axis)
    return field[domain.mask]


def _brain() -> Domain:
    from nilearn import datasets

    template = datasets.load_mni152_template()
    anatomy = template.get_fdata(dtype=np.float32)[::3, ::3, ::3]
    return Domain.grid(anatomy > 0.2, template.affine @ np.diag([3, 3, 3, 1]))
