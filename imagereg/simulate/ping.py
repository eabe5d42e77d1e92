"""The three designs of the PING paper (Roy et al. 2020, section 5)."""

import numpy as np
from scipy import fft, spatial, special

from imagereg.data.study import Study
from imagereg.runtime.messages import require_between, require_integer
from imagereg.simulate.simulation import Simulation, truth_maps
from imagereg.spatial.domain import Domain


def ping_image_on_scalar(
    n: int = 20,
    *,
    side: int = 20,
    noise_variance: float = 0.017,
    margin: int = 1,
    seed: int = 0,
) -> Simulation:
    """`image ~ time`: five round lesions that grow in a cube, under Matérn noise.

    The paper's noise variances are 0.09, 0.017 and 0.009. Lengths shrink or grow with `side`.

    Args:
        n: Subjects.
        side: The cube's, in voxels.
        noise_variance: That of the outcome's noise.
        margin: Voxels to leave out at each face.
        seed: For the random numbers.

    Example:
        >>> import imagereg as ir
        >>> study, truth = ir.simulate.ping_image_on_scalar(side=10)
        >>> truth["coef"].dims
        ('term', 'location')
    """
    _check(n, side, noise_variance)
    require_integer("margin", margin, 0)
    rng, shape = np.random.default_rng(seed), (side,) * 3
    mask = np.zeros(shape, bool)
    mask[(slice(margin, side - margin),) * 3] = True
    domain = Domain.grid(mask)
    centres = [(6, 14, 6), (6, 10, 14), (14, 6, 14), (14, 14, 14), (6, 6, 6)]
    slope = _peaks((domain.coords + 1) * 20 / side, centres, np.array([4, 1.5, 4, 4, 4]) / 20)
    time = np.linspace(-1, 1, n)
    time /= time.std()
    intercept = _on_grid(rng, 1, shape, 0.95, side / 2)[0, mask]
    noise = noise_variance**0.5 * _on_grid(rng, n, shape, 0.9, side / 2)[:, mask]
    study = Study({"image": intercept + np.outer(time, slope) + noise}, {"time": time}, domain)
    return Simulation(study, truth_maps({"Intercept": intercept, "time": slope}))


def ping_image_on_image(
    n: int = 20,
    *,
    locations: int = 100,
    predictors: int = 10,
    noise_variance: float = 0.11,
    seed: int = 0,
) -> Simulation:
    """`outcome ~ image`: scattered points, and channels of which the first half have no effect.

    The paper's noise variances are 0.57, 0.11 and 0.06. Points lie in the unit square; the
    peaks' widths and the Matérn ranges are in fiftieths of its side.

    Args:
        n: Subjects.
        locations: Their number.
        predictors: The channels of `image`.
        noise_variance: That of the outcome's noise.
        seed: For the random numbers.

    Example:
        >>> import imagereg as ir
        >>> study, truth = ir.simulate.ping_image_on_image()
        >>> truth["coef"].dims
        ('term', 'location')
    """
    _check(n, 2, noise_variance)
    require_integer("locations", locations, 2)
    require_integer("predictors", predictors)
    rng = np.random.default_rng(seed)
    points = rng.uniform(size=(locations, 2))
    distance = spatial.distance.cdist(50 * points, 50 * points)

    def draw(number: int, variance: float, share: float, length: float, order: float) -> np.ndarray:
        correlation = share * _matern(distance, length, order) + (1 - share) * np.eye(locations)
        return rng.normal(size=(number, locations)) @ np.linalg.cholesky(variance * correlation).T

    images = np.stack(
        [
            draw(n, np.exp(a), special.expit(b), np.exp(c), np.exp(d))
            for a, b, c, d in rng.normal(size=(predictors, 4))
        ],
        axis=1,
    )
    slopes = np.zeros((predictors, locations))
    for slope in slopes[predictors // 2 :]:
        slope[:] = _peaks(50 * points, rng.uniform(0, 50, (rng.integers(1, 4), 2)), 3 / 50)
    intercept = draw(1, 1, 0.95, 10, 1)[0]
    outcome = intercept + (images * slopes).sum(axis=1) + draw(n, noise_variance, 0.9, 10, 1)
    names = [f"image[{k}]" for k in range(predictors)] if predictors > 1 else ["image"]
    study = Study({"outcome": outcome, "image": images}, domain=Domain.points(points))
    coef = {"Intercept": intercept} | dict(zip(names, slopes, strict=True))
    return Simulation(study, truth_maps(coef))


def ping_scalar_on_image(
    n: int = 100, *, side: int = 20, noise_sd: float = 1.0, seed: int = 0
) -> Simulation:
    """`outcome ~ image`: five sharp peaks, and images with an exponential covariance of range 3.

    The paper's noise sds are 0.1, 1 and 1.5. Lengths shrink or grow with `side`.

    Args:
        n: Subjects.
        side: The square's, in pixels.
        noise_sd: That of the outcome's noise.
        seed: For the random numbers.

    Example:
        >>> import imagereg as ir
        >>> study, truth = ir.simulate.ping_scalar_on_image(side=10)
        >>> truth["coef"].dims
        ('term', 'location')
    """
    _check(n, side, noise_sd)
    rng, domain = np.random.default_rng(seed), Domain.grid(np.ones((side, side), bool))
    coords = (domain.coords + 1) * 20 / side
    coef = _peaks(coords, [(4, 16), (16, 4), (4, 4), (16, 16), (10, 10)], 20 / 50)
    root = np.linalg.cholesky(np.exp(-spatial.distance.cdist(coords, coords) / 3))
    images = rng.normal(size=(n, domain.size)) @ root.T
    outcome = images @ coef + noise_sd * rng.normal(size=n)
    study = Study({"image": images}, {"outcome": outcome}, domain)
    return Simulation(study, truth_maps({"image": coef}))


def _check(n: int, side: int, noise: float) -> None:
    require_integer("n", n, 2)
    require_integer("side", side, 2)
    require_between("The noise's size", noise, 0)


def _peaks(coords: np.ndarray, centres: object, rates: np.ndarray | float) -> np.ndarray:
    squares = spatial.distance.cdist(coords, centres, "sqeuclidean")
    height = 2 * np.exp(-rates * squares).sum(axis=1)
    return np.where(height >= 0.1, height, 0)


def _matern(distance: np.ndarray, length: float, order: float) -> np.ndarray:
    x = np.maximum(3 * order**0.5 * distance / length, 1e-6)
    return 2 ** (1 - order) / special.gamma(order) * x**order * special.kv(order, x)


def _on_grid(
    rng: np.random.Generator, number: int, shape: tuple[int, ...], share: float, length: float
) -> np.ndarray:
    """Matérn fields with ν = 1 and unit variance, by embedding in a grid three times as wide."""
    wide = tuple(3 * n for n in shape)
    lags = np.meshgrid(*(np.minimum(np.arange(n), n - np.arange(n)) for n in wide), indexing="ij")
    spectrum = share * fft.rfftn(_matern(np.linalg.norm(lags, axis=0), length, 1.0)).real
    root, corner = np.sqrt(np.maximum(spectrum + 1 - share, 0)), tuple(slice(n) for n in shape)
    return np.stack(
        [fft.irfftn(root * fft.rfftn(rng.normal(size=wide)), wide)[corner] for _ in range(number)]
    )
