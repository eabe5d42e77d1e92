"""Draws from a scalar outcome's EP fit, with the dependence that its factors leave out.

EP conditions each location on its neighbours' means, and on the other coefficients through one
shared variance. Its marginals are therefore too narrow where the field is free to wander, and say
nothing of sums. Two steps put the dependence back. Gibbs sweeps under the exact prior and EP's
cavities give the prior's, and conditioning on the images gives the likelihood's.
"""

from typing import Any

import numpy as np
from jaxtyping import Array

from imagereg.components.bits import levels_of, normals_of, random_bits
from imagereg.components.ridge import condition
from imagereg.models.stcar.gibbs import Map, all_blocks, draw_field, jitter_moments, reflect_field
from imagereg.models.stcar.program import Prior
from imagereg.models.stcar.tilted import Gaussian, soft_threshold
from imagereg.runtime.arrays import placed, runs_in_jax, scan
from imagereg.runtime.compiling import jit
from imagereg.runtime.devices import precision
from imagereg.runtime.stopping import check_stop

# Between draws, these cheap sweeps and one of Gibbs mix about as well as five of Gibbs.
_REFLECTIONS = 2
# The draws of one call. Each chain's first call is its warm-up.
_CHUNK = 25
# A small domain has many chains, so that each of NumPy's calls has about this much to do.
_SIDE_BY_SIDE, _MOST_CHAINS = 25_000, 50
# A location that may be on or off can vary more than its cavity, which no Gaussian prior gives.
# A clear effect varies nearly as much as its cavity, so a lower bound would narrow its interval.
_LARGEST_SHARE = 0.95


def sample_under_cavity(
    prior: Prior, cavity: Gaussian, draws: np.ndarray, rng: np.random.Generator
) -> None:
    """Fill (draw, term, location) `draws` from the prior times the cavities, in a random order."""
    (terms, locations), (blocks, size) = prior.start.shape, prior.blocks.shape
    many = np.clip(_SIDE_BY_SIDE // prior.start.size, 1, _MOST_CHAINS)
    chains, order = () if runs_in_jax(locations) else (many,), rng.permutation(len(draws))
    with precision("float32"):
        start: Any = np.broadcast_to(prior.start, (*chains, terms, locations))
        field, prior, cavity = placed((start, prior, cavity), locations)

        def run(field: Map, number: int) -> tuple[Map, Array]:
            check_stop()
            bits = random_bits(rng, (number, 1 + _REFLECTIONS, blocks, *chains, terms, size))
            return advance(bits, random_bits(rng, (number, *field.shape)), field, prior, cavity)

        field = run(field, _CHUNK)[0]
        while len(order):
            # On the device, a shorter last call would compile again.
            field, made = run(field, min(_CHUNK, -(-len(order) // many)) if chains else _CHUNK)
            maps = np.asarray(made).reshape(-1, terms, locations)
            rows, order = np.split(order, [len(maps)])
            draws[rows] = maps[: len(rows)]


def couple(
    draws: np.ndarray,
    mean: np.ndarray,
    cavity: Gaussian,
    images: np.ndarray,
    noise: float,
    rng: np.random.Generator,
) -> None:
    """Replace the cavities in (draw, term, location) draws by the likelihood, about EP's mean."""
    flat = draws.reshape(len(draws), -1)
    flat -= flat.mean(axis=0)
    variance = np.einsum("dj,dj->j", flat, flat) / len(flat)
    # Dividing a cavity out of a variance v leaves the prior variance v / (1 − v / the cavity's).
    inflation = 1 / (1 - np.minimum(variance / np.ravel(cavity.variance), _LARGEST_SHARE))
    flat *= np.sqrt(inflation)
    condition(flat, inflation * variance, images, noise, rng)
    flat += mean.ravel()


@jit(numpy=True)
def advance(
    field_bits: Array, jitter_bits: Array, field: Map, prior: Prior, cavity: Gaussian
) -> tuple[Map, Array]:
    """The last field and some draws, from (draw, sweep, ...) and (draw, ...) random bits."""
    blocks, hyper = all_blocks(cavity, prior), prior.hyper

    def reflect(field: Map, bits: Array) -> tuple[Map, None]:
        return reflect_field(levels_of(bits), field, blocks, hyper), None

    def record(field: Map, bits: Array) -> tuple[Map, Map]:
        field = draw_field(levels_of(bits[0]), scan(reflect, field, bits[1:])[0], blocks, hyper)
        return field, field

    field, fields = scan(record, field, field_bits)
    mean, variance = jitter_moments(fields, cavity, hyper)
    jitter = mean + variance**0.5 * normals_of(jitter_bits)
    return field, soft_threshold(fields, hyper.threshold) + hyper.nugget * jitter
