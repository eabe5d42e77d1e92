"""Gibbs blocks that both regressions share: the field, by colours, and the noise prior."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float, PRNGKeyArray

from imagereg.components.truncated import open_uniform
from imagereg.models.stcar.prior import Hyper, conditional_prior
from imagereg.models.stcar.program import Prior
from imagereg.models.stcar.tilted import (
    Gaussian,
    Tilted,
    TiltedMixture,
    draw_tilted,
    soft_threshold,
)
from imagereg.runtime.arrays import namespace, on_device, scan
from imagereg.runtime.batching import each
from imagereg.spatial.neighbours import Graph

Map = Float[Array, "term location"]

# A block costs as much as this many more locations.
_OVERHEAD = 200


class Block(NamedTuple):
    """Some locations that are not neighbours, with their columns of the graph and their message."""

    where: Array
    graph: Graph
    message: Gaussian  # about T_ν(μ)


def colour_blocks(colours: np.ndarray) -> np.ndarray:
    """Split each colour into rows of one length, padded with an index past the end."""
    classes = [np.flatnonzero(colours == colour) for colour in range(colours.max() + 1)]
    lengths = np.bincount(colours)
    sizes = -(-lengths.max() // np.arange(1, 9))
    size = min(sizes, key=lambda size: -(-lengths // size).sum() * (size + _OVERHEAD))
    padded = [np.pad(c, (0, -len(c) % size), constant_values=len(colours)) for c in classes]
    return np.concatenate(padded).reshape(-1, size)


def coef_of(state: Any, hyper: Hyper) -> Map:
    """β = T_ν(μ) + σ_β·jitter."""
    return soft_threshold(state.field, hyper.threshold) + hyper.nugget * state.jitter


def disperse(key: PRNGKeyArray, prior: Prior, most: Any = jnp.inf) -> Map:
    """A starting field: the variational one, moved by the prior's local sd, up to `most`."""
    spread = jnp.minimum(prior.hyper.scale / jnp.sqrt(prior.graph.degree), most)
    return prior.start + spread * jax.random.normal(key, prior.start.shape)


def block_at(where: Array, message: Gaussian, prior: Prior) -> Block:
    """From a message about β."""
    xp = namespace(where, message)
    columns: Any = (array.take(where, axis=-1, mode="clip") for array in prior.graph[:3])
    mean, variance = (x.take(where, axis=-1, mode="clip") for x in xp.broadcast_arrays(*message))
    return Block(where, Graph(*columns), Gaussian(mean, variance + prior.hyper.nugget**2))


def all_blocks(message: Gaussian, prior: Prior) -> Block:
    """The prior's blocks, stacked."""
    return each(lambda where: block_at(where, message, prior), prior.blocks, in_turn=False)


def field_conditional(block: Block, field: Map, hyper: Hyper) -> TiltedMixture:
    """μ in a block, given the rest of it."""
    return TiltedMixture(_tilted(block, field, hyper))


def _tilted(block: Block, field: Map, hyper: Hyper) -> Tilted:
    return Tilted(block.message, conditional_prior(field, block.graph, hyper), hyper.threshold)


def jitter_conditional(field: Map, message: Gaussian, hyper: Hyper) -> dist.Normal:
    """The jitter, given a message about β and the field."""
    mean, variance = jitter_moments(field, message, hyper)
    return dist.Normal(mean, jnp.sqrt(variance))


def jitter_moments(field: Map, message: Gaussian, hyper: Hyper) -> Gaussian:
    """Those of `jitter_conditional`."""
    total = message.variance + hyper.nugget**2
    mean = hyper.nugget * (message.mean - soft_threshold(field, hyper.threshold)) / total
    return Gaussian(mean, message.variance / total)


def draw_field(levels: Array, field: Map, blocks: Block, hyper: Hyper) -> Map:
    """Draw μ block by block, with the jitter integrated out, from (block, term, size) uniforms."""
    return _sweep(lambda tilted, _, level: draw_tilted(tilted, level), levels, field, blocks, hyper)


def reflect_field(levels: Array, field: Map, blocks: Block, hyper: Hyper) -> Map:
    """Over-relax μ: propose its mirror image about its neighbours' mean (Creutz 1987).

    That leaves the prior as it is, so the message alone decides. Where the data says little, broad
    patterns then travel, and do not just diffuse.
    """

    def reflect(tilted: Tilted, own: Array, level: Array) -> Array:
        (mean, variance), xp, mirrored = tilted.message, namespace(own), 2 * tilted.prior.mean - own
        old, new = (soft_threshold(x, tilted.threshold) - mean for x in (own, mirrored))
        return xp.where(2 * variance * xp.log(level) < (old - new) * (old + new), mirrored, own)

    return _sweep(reflect, levels, field, blocks, hyper)


def _sweep(
    move: Callable[[Tilted, Array, Array], Array],
    levels: Array,
    field: Map,
    blocks: Block,
    hyper: Hyper,
) -> Map:
    def move_block(field: Map, inputs: tuple[Array, Block]) -> tuple[Map, None]:
        level, block = inputs
        own = field.take(block.where, axis=-1, mode="clip")
        values = move(_tilted(block, field, hyper), own, level)
        if on_device(field):
            return field.at[:, block.where].set(values, mode="drop"), None
        inside, field = np.count_nonzero(block.where < field.shape[-1]), field.copy()
        field[..., block.where[:inside]] = values[..., :inside]
        return field, None

    return scan(move_block, field, (levels, blocks))[0]


def draw_map(key: PRNGKeyArray, field: Map, message: Gaussian, prior: Prior) -> tuple[Map, Map]:
    """Draw μ, and then the jitter."""
    keys, blocks = jax.random.split(key), all_blocks(message, prior)
    levels = open_uniform(keys[0], blocks.message.mean.shape, field.dtype)
    field = draw_field(levels, field, blocks, prior.hyper)
    return field, jnp.asarray(jitter_conditional(field, message, prior.hyper).sample(keys[1]))


def mixing_conditional(variance: Array) -> dist.InverseGamma:
    """a | σ² ~ IG(1, 1 + 1/σ²), which makes σ half-Cauchy."""
    return dist.InverseGamma(1.0, 1 + 1 / variance)


def included(state: Any, data: Any) -> dict[str, Array]:
    """Where the field is beyond the threshold."""
    return {"pip": jnp.abs(state.field) > data.prior.hyper.threshold}
