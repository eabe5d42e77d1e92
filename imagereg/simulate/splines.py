"""The two designs of the spline paper (Yu et al. 2021), on shapes of our own drawing."""

import numpy as np
from numpy.typing import ArrayLike

from imagereg.data.study import Study
from imagereg.runtime.messages import InputError, require_between, require_choice, require_integer
from imagereg.simulate.simulation import Simulation, truth_maps
from imagereg.spatial.domain import Domain


def splines_horseshoe(
    n: int = 50,
    *,
    pattern: str = "smooth",
    eigenvalues: tuple[float, float] = (0.03, 0.006),
    noise_sd: float = 2.0,
    seed: int = 0,
) -> Simulation:
    """`image ~ x` on a horseshoe in a 100×50 grid (the paper's Table 1).

    The intercept differs across the gap, and the slope does not. The paper only pictures its
    maps, so these are alike in kind and not in value.

    Args:
        n: Subjects.
        pattern: "smooth", or "jump" for maps that are constant between sharp edges.
        eigenvalues: The variances of the two components of the subject effects.
        noise_sd: σ.
        seed: For the random numbers.

    Example:
        >>> import imagereg as ir
        >>> study, truth = ir.simulate.splines_horseshoe(5)
        >>> truth["coef"].dims
        ('term', 'location')
    """
    require_choice("pattern", pattern, ("smooth", "jump"))
    affine = np.array([[5 / 99, 0, -1], [0, 2 / 49, -1], [0, 0, 1]])
    x, y = np.meshgrid(np.linspace(-1, 4, 100), np.linspace(-1, 1, 50), indexing="ij")
    across = np.where(x < 0, np.hypot(x, y), np.abs(y)) - 0.5
    mask = np.hypot(across, np.maximum(x - 3, 0)) <= 0.4
    along = np.where(x < 0, np.arctan2(y, -x) / 2, np.sign(y) * (np.pi / 4 + x))
    intercept, slope = along + across**2, np.sin(x) + y**2
    if pattern == "jump":
        intercept, slope = np.trunc(along / 1.5) / 2, 0.5 * (x > 1) + 0.5 * (x > 2.2)
    components = np.array([0.56 * np.sin(2 * np.pi * x), 0.61 * np.cos(2 * np.pi * y)])[:, mask]
    coef = {"Intercept": intercept[mask], "x": slope[mask]}
    return _draw(n, Domain.grid(mask, affine), coef, components, eigenvalues, noise_sd, seed)


def splines_brain_slice(
    n: int = 50,
    *,
    mask: str | ArrayLike = "low",
    eigenvalues: tuple[float, float] = (0.1, 0.02),
    noise_sd: float = 1.0,
    seed: int = 0,
) -> Simulation:
    """`image ~ x1 + x2` on a slice in the unit square (the paper's Tables 2 and 3).

    Args:
        n: Subjects.
        mask: "low" (two lobes joined by a stem) or "middle" (an oval), on a 95×79 grid, or any
            boolean image.
        eigenvalues: The variances of the two components of the subject effects.
        noise_sd: σ.
        seed: For the random numbers.

    Example:
        >>> import imagereg as ir
        >>> study, truth = ir.simulate.splines_brain_slice(5)
        >>> truth["coef"].dims
        ('term', 'location')
    """
    inside = _slice_mask(mask) if isinstance(mask, str) else np.asarray(mask)
    if inside.ndim != 2 or min(inside.shape) < 2:
        raise InputError(f"mask must be an image with two axes, not of shape {inside.shape}.")
    domain = Domain.grid(inside, np.diag([*(1 / (np.array(inside.shape) - 1)), 1]))
    x, y = domain.coords.T
    squared = (x - 0.5) ** 2 + (y - 0.5) ** 2
    coef = {"Intercept": 5 * squared, "x1": 1.5 * (y**3 - x**3), "x2": 2 - 2 * np.exp(-8 * squared)}
    components = np.array([1.488 * (np.sin(np.pi * x) - 1.5), 1.939 * np.cos(2 * np.pi * y)])
    return _draw(n, domain, coef, components, eigenvalues, noise_sd, seed)


def _slice_mask(name: str) -> np.ndarray:
    require_choice("mask", name, ("low", "middle"))
    x, y = np.meshgrid(np.linspace(0, 1, 95), np.linspace(-0.5, 0.5, 79), indexing="ij")
    if name == "middle":
        return np.hypot((x - 0.5) / 0.47, y / 0.41) <= 1
    back = np.hypot((x - 0.27) / 0.165, y / 0.39) <= 1
    front = np.hypot((x - 0.68) / 0.2, (np.abs(y) - 0.15) / 0.24) <= 1
    return back | front | (np.hypot(x - 0.5, y) <= 0.14)


def _draw(
    n: int,
    domain: Domain,
    coef: dict[str, np.ndarray],
    components: np.ndarray,
    eigenvalues: tuple[float, float],
    noise_sd: float,
    seed: int,
) -> Simulation:
    require_integer("n", n, 2)
    require_integer("seed", seed, 0)
    require_between("noise_sd", noise_sd, 0, closed=True)
    if np.shape(eigenvalues) != (2,):
        raise InputError(f"eigenvalues must be two numbers, not {eigenvalues!r}.")
    for value in eigenvalues:
        require_between("An eigenvalue", value, 0, closed=True)
    rng, names = np.random.default_rng(seed), list(coef)[1:]
    root = np.linalg.cholesky((1 + np.eye(len(names))) / 2)
    covariates = np.clip(rng.normal(size=(n, len(names))) @ root.T, -3, 3)
    truth = truth_maps(coef).assign(eigenfunction=(("component", "location"), components))
    images = np.c_[np.ones(n), covariates] @ truth["coef"].values
    images += rng.normal(size=(n, 2)) * np.sqrt(eigenvalues) @ components
    images += noise_sd * rng.normal(size=images.shape)
    table = dict(zip(names, covariates.T, strict=True))
    return Simulation(Study({"image": images}, table, domain), truth)
