"""The two designs of the ST-CAR paper, with patterns of our own drawing."""

import numpy as np

from imagereg.data.study import Study
from imagereg.runtime.messages import InputError, require_between, require_choice, require_integer
from imagereg.simulate.simulation import Simulation, smooth_noise, truth_maps
from imagereg.spatial.domain import Domain

_PATTERNS = ("shapes", "disc", "triangle", "blobs", "none")


def stcar_scalar_on_image(
    n: int = 600,
    *,
    shape: tuple[int, ...] = (40, 40),
    noise_variance: float = 1.0,
    pattern: str = "shapes",
    smoothness: float = 0.0,
    binary: bool = False,
    seed: int = 0,
) -> Simulation:
    """`outcome ~ image`, with standard normal pixels (the paper's Tables 1 and A7).

    Args:
        n: Subjects.
        shape: The grid, of 1 to 3 axes.
        noise_variance: σ_Y².
        pattern: "shapes" (a letter, a cone, a ring and a wedge, of both signs), "disc" (which
            fades to zero), "triangle" (flat, with sharp edges), "blobs" (which move with the
            seed) or "none". Active values run from 0.2 to 1, except in the disc.
        smoothness: Blur the images by this many pixels.
        binary: Draw the outcome as 0 or 1 from the logit, in place of adding noise.
        seed: For the random numbers.

    Example:
        >>> import imagereg as ir
        >>> study, truth = ir.simulate.stcar_scalar_on_image(50, shape=(8, 8))
        >>> truth["coef"].dims
        ('term', 'location')
    """
    rng, domain, coef = _begin(n, shape, noise_variance, pattern, smoothness, seed)
    images = smooth_noise(rng, n, domain, smoothness)
    signal = np.array([image @ coef for image in images])
    if binary:
        outcome = (signal + rng.logistic(size=n) > 0).astype(float)
    else:
        outcome = signal + np.sqrt(noise_variance) * rng.normal(size=n)
    return Simulation(
        Study({"image": images}, {"outcome": outcome}, domain), truth_maps({"image": coef})
    )


def stcar_image_on_scalar(
    n: int = 600,
    *,
    shape: tuple[int, ...] = (40, 40),
    noise_variance: float = 5.0,
    pattern: str = "shapes",
    smoothness: float = 0.0,
    subject_sd: float = 0.5,
    seed: int = 0,
) -> Simulation:
    """`image ~ exposure` with the controls `control1 + control2` (the paper's Table A1).

    The controls' maps and the subject effects, of sd `subject_sd`, are Gaussian fields that vary
    over a tenth of the grid.

    Args:
        n: Subjects.
        shape, noise_variance, pattern: As for `stcar_scalar_on_image`.
        smoothness: Blur the noise by this many pixels.
        subject_sd: The sd of the subject effects.
        seed: For the random numbers.

    Example:
        >>> import imagereg as ir
        >>> study, truth = ir.simulate.stcar_image_on_scalar(50, shape=(8, 8))
        >>> truth["coef"].dims
        ('term', 'location')
    """
    rng, domain, coef = _begin(n, shape, noise_variance, pattern, smoothness, seed)
    design, width = rng.normal(size=(n, 3)), min(shape) / 10
    maps = np.r_[coef[None], 0.3 * smooth_noise(rng, 2, domain, width)]
    images = smooth_noise(rng, n, domain, smoothness)
    images *= np.sqrt(noise_variance)
    images += subject_sd * smooth_noise(rng, n, domain, width)
    images += design.astype(np.float32) @ maps.astype(np.float32)
    table = dict(zip(("exposure", "control1", "control2"), design.T, strict=True))
    return Simulation(
        Study({"image": images}, table, domain), truth_maps(dict(zip(table, maps, strict=True)))
    )


def _begin(
    n: int,
    shape: tuple[int, ...],
    noise_variance: float,
    pattern: str,
    smoothness: float,
    seed: int,
) -> tuple[np.random.Generator, Domain, np.ndarray]:
    require_integer("n", n)
    require_between("noise_variance", noise_variance, 0, closed=True)
    require_between("smoothness", smoothness, 0, closed=True)
    require_choice("pattern", pattern, _PATTERNS)
    rng, domain = np.random.default_rng(seed), Domain.grid(np.ones(shape, bool))
    position = (domain.coords + 0.5) / shape
    if pattern in ("shapes", "triangle") and len(shape) == 1:
        raise InputError(f'The pattern {pattern!r} needs two axes. Use "disc" or "blobs".')
    return rng, domain, _draw_pattern(pattern, position, rng)


def _draw_pattern(pattern: str, position: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The map at (location, axis) positions in the unit cube."""
    coef = np.zeros(len(position))
    if pattern == "disc":
        coef = np.maximum(1 - (np.linalg.norm(position - 0.5, axis=1) / 0.3) ** 2, 0)
    elif pattern == "blobs":
        for sign in (1, -1, 1, -1):
            centre = rng.uniform(0.15, 0.85, position.shape[1])
            radii = rng.uniform(0.06, 0.16, position.shape[1])
            distance = np.linalg.norm((position - centre) / radii, axis=1)
            coef = np.where((distance < 1) & (coef == 0), sign * (1 - 0.8 * distance**2), coef)
    elif pattern != "none":
        down, across = position[:, 0], position[:, 1]
        if pattern == "triangle":
            coef = 1.0 * ((down < 0.75) & (np.abs(across - 0.5) < (down - 0.25) / 2))
        else:
            letter = (np.abs(down - 0.25) < 0.15) & (np.abs(across - 0.25) < 0.125)
            letter &= (across < 0.2) | (down > 0.325)
            cone = np.hypot(down - 0.25, across - 0.75) / 0.13
            ring = np.hypot(down - 0.75, across - 0.75)
            wedge = (down < 0.875) & (np.abs(across - 0.25) < (down - 0.6) / 2)
            values = [0.4 + 2 * (down - 0.1), -(1 - 0.8 * cone**2), 0.6, -0.2 - 2.9 * (down - 0.6)]
            coef = np.select([letter, cone < 1, np.abs(ring - 0.095) < 0.035, wedge], values)
        if position.shape[1] == 3:
            coef = coef * (np.abs(position[:, 2] - 0.5) < 0.15)
    return coef
