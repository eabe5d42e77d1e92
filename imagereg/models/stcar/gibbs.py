"""Gibbs blocks that both regressions share: the field, by colours, and the noise prior."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float, PRNGKeyArray

from imagereg.inference.truncated import open_uniform
from imagereg.models.stcar.prior import Graph, Hyper, conditional_prior
from imagereg.models.stcar.program import Prior
from imagereg.models.stcar.tilted import Gaussian, Tilted, TiltedMixture, soft_threshold

Map = Float[Array, "term location"]

# A block costs as much as this many more locations.
_OVERHEAD = 200


class Block(NamedTuple):
    """Some locations that are not neighbours, with their rows of the graph and their message."""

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
    graph = Graph(*(array.at[where].get(mode="clip") for array in prior.graph))
    mean, variance = (x.at[:, where].get(mode="clip") for x in jnp.broadcast_arrays(*message))
    return Block(where, graph, Gaussian(mean, variance + prior.hyper.nugget**2))


def all_blocks(message: Gaussian, prior: Prior) -> Block:
    """The prior's blocks, stacked."""
    return jax.vmap(block_at, (0, None, None))(prior.blocks, message, prior)


def field_conditional(block: Block, field: Map, hyper: Hyper) -> TiltedMixture:
    """μ in a block, given the rest of it."""
    local = conditional_prior(field, block.graph, hyper)
    return TiltedMixture(Tilted(block.message, local, hyper.threshold))


def jitter_conditional(field: Map, message: Gaussian, hyper: Hyper) -> dist.Normal:
    """The jitter, given a message about β and the field."""
    total = message.variance + hyper.nugget**2
    mean = hyper.nugget * (message.mean - soft_threshold(field, hyper.threshold)) / total
    return dist.Normal(mean, jnp.sqrt(message.variance / total))


def draw_field(key: PRNGKeyArray, field: Map, blocks: Block, hyper: Hyper) -> Map:
    """Draw μ block by block, with the jitter integrated out."""

    def draw_block(field: Map, inputs: tuple[Array, Block]) -> tuple[Map, None]:
        uniforms, block = inputs
        values = field_conditional(block, field, hyper).from_uniforms(uniforms)
        return field.at[:, block.where].set(values, mode="drop"), None

    number, *shape = blocks.message.mean.shape
    uniforms = open_uniform(key, (number, 2, *shape), field.dtype)
    return jax.lax.scan(draw_block, field, (uniforms, blocks))[0]


def draw_map(key: PRNGKeyArray, field: Map, message: Gaussian, prior: Prior) -> tuple[Map, Map]:
    """Draw μ, and then the jitter."""
    keys = jax.random.split(key)
    field = draw_field(keys[0], field, all_blocks(message, prior), prior.hyper)
    return field, jnp.asarray(jitter_conditional(field, message, prior.hyper).sample(keys[1]))


def mixing_conditional(variance: Array) -> dist.InverseGamma:
    """a | σ² ~ IG(1, 1 + 1/σ²), which makes σ half-Cauchy."""
    return dist.InverseGamma(1.0, 1 + 1 / variance)


def included(state: Any, data: Any) -> dict[str, Array]:
    """Where the field is beyond the threshold."""
    return {"pip": jnp.abs(state.field) > data.prior.hyper.threshold}
