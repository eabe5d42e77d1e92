"""Draws from a scalar outcome's EP fit, with the dependence that its factors leave out.

EP conditions each location on its neighbours' means, and on the other coefficients through one
shared variance. Its marginals are therefore too narrow where the field is free to wander, and say
nothing of sums. Two steps put the dependence back. Gibbs sweeps under the exact prior and EP's
cavities give the prior's, and conditioning on the images gives the likelihood's.
"""

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from imagereg.evidence.ridge import condition
from imagereg.inference.compiling import jit_elementwise
from imagereg.inference.settings import precision, to_device
from imagereg.models.stcar.gibbs import Map, all_blocks, draw_field, jitter_conditional
from imagereg.models.stcar.program import Prior
from imagereg.models.stcar.tilted import Gaussian, soft_threshold
from imagereg.stopping import check_stop

_CHUNK = 50
_WARMUP_CHUNKS = 2
# Sweeps between draws: many where they are cheap, and at least 2.
_UPDATES_BETWEEN, _MOST_SWEEPS = 20_000, 10
# A location that may be on or off can vary more than its cavity, which no Gaussian prior gives.
# A clear effect varies nearly as much as its cavity, so a lower bound would narrow its interval.
_LARGEST_SHARE = 0.95


def sample_under_cavity(prior: Prior, cavity: Gaussian, seed: int, number: int) -> np.ndarray:
    """(draw, term, location) maps from the ST-CAR prior times the cavities, in a random order."""
    sweeps = int(np.clip(_UPDATES_BETWEEN // prior.start.size, 2, _MOST_SWEEPS))
    draws = np.empty((number, *prior.start.shape), np.float32)
    order = np.random.default_rng(seed).permutation(number)
    with precision("float32"):
        prior, cavity = to_device((prior, cavity))
        field = prior.start
        for chunk in range(-_WARMUP_CHUNKS, -(-number // _CHUNK)):
            check_stop()
            key = jax.random.fold_in(jax.random.key(seed), chunk + _WARMUP_CHUNKS)
            field, maps = _advance(key, field, prior, cavity, sweeps)
            if chunk >= 0:
                rows = order[chunk * _CHUNK : (chunk + 1) * _CHUNK]
                draws[rows] = np.asarray(maps)[: len(rows)]
    return draws


def couple(
    draws: np.ndarray,
    mean: np.ndarray,
    cavity: Gaussian,
    images: np.ndarray,
    noise: float,
    rng: np.random.Generator,
) -> np.ndarray:
    """Replace the cavities in (draw, term, location) draws by the likelihood, about EP's mean."""
    flat = draws.reshape(len(draws), -1)
    flat -= flat.mean(axis=0)
    variance = np.einsum("dj,dj->j", flat, flat) / len(flat)
    # Dividing a cavity out of a variance v leaves the prior variance v / (1 − v / the cavity's).
    inflation = 1 / (1 - np.minimum(variance / np.ravel(cavity.variance), _LARGEST_SHARE))
    flat *= np.sqrt(inflation)
    condition(flat, inflation * variance, images, noise, rng)
    flat += mean.ravel()
    return draws


@jit_elementwise
def _advance(
    key: PRNGKeyArray, field: Map, prior: Prior, cavity: Gaussian, sweeps: int
) -> tuple[Map, Array]:
    keys, blocks, hyper = jax.random.split(key), all_blocks(cavity, prior), prior.hyper

    def record(field: Map, key: PRNGKeyArray) -> tuple[Map, Map]:
        def sweep(number: Array, field: Map) -> Map:
            return draw_field(jax.random.fold_in(key, number), field, blocks, hyper)

        field = jax.lax.fori_loop(0, sweeps, sweep, field)
        return field, field

    field, fields = jax.lax.scan(record, field, jax.random.split(keys[0], _CHUNK))
    jitter = jitter_conditional(fields, cavity, hyper).sample(keys[1])
    return field, soft_threshold(fields, hyper.threshold) + hyper.nugget * jitter
