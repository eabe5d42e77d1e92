"""Gibbs blocks that both regressions share: the field, by colours, and the noise prior."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float, PRNGKeyArray

from imagereg.models.stcar.prior import Graph, Hyper, conditional_prior
from imagereg.models.stcar.program import Prior
from imagereg.models.stcar.tilted import Gaussian, Tilted, TiltedMixture, soft_threshold

Map = Float[Array, "term location"]


def colour_blocks(colours: np.ndarray) -> np.ndarray:
    """Split each colour into rows of one length, padded with an index past the end."""
    size = -(-len(colours) // (3 * (colours.max() + 1)))
    classes = [np.flatnonzero(colours == colour) for colour in range(colours.max() + 1)]
    padded = [np.pad(c, (0, -len(c) % size), constant_values=len(colours)) for c in classes]
    return np.concatenate(padded).reshape(-1, size)


def coef_of(state: Any, hyper: Hyper) -> Map:
    """β = T_ν(μ) + σ_β·jitter."""
    return soft_threshold(state.field, hyper.threshold) + hyper.nugget * state.jitter


def disperse(key: PRNGKeyArray, prior: Prior, most: Any = jnp.inf) -> Map:
    """A starting field: the variational one, moved by the prior's local sd, up to `most`."""
    spread = jnp.minimum(prior.hyper.scale / jnp.sqrt(prior.graph.degree), most)
    return prior.start + spread * jax.random.normal(key, prior.start.shape)


def field_conditional(block: Array, field: Map, message: Gaussian, prior: Prior) -> TiltedMixture:
    """μ at locations that are not neighbours, given a message about β and the rest of μ."""
    graph = Graph(*(array.at[block].get(mode="clip") for array in prior.graph))
    mean, variance = (
        jnp.broadcast_to(x, field.shape).at[:, block].get(mode="clip") for x in message
    )
    about_effect = Gaussian(mean, variance + prior.hyper.nugget**2)
    local = conditional_prior(field, graph, prior.hyper)
    return TiltedMixture(Tilted(about_effect, local, prior.hyper.threshold))


def jitter_conditional(field: Map, message: Gaussian, hyper: Hyper) -> dist.Normal:
    """The jitter, given a message about β and the field."""
    total = message.variance + hyper.nugget**2
    mean = hyper.nugget * (message.mean - soft_threshold(field, hyper.threshold)) / total
    return dist.Normal(mean, jnp.sqrt(message.variance / total))


def draw_map(key: PRNGKeyArray, field: Map, message: Gaussian, prior: Prior) -> tuple[Map, Map]:
    """Draw μ colour by colour with the jitter integrated out, and then the jitter."""

    def draw_block(field: Map, inputs: tuple[PRNGKeyArray, Array]) -> tuple[Map, None]:
        block_key, block = inputs
        values = field_conditional(block, field, message, prior).sample(block_key)
        return field.at[:, block].set(values, mode="drop"), None

    keys = jax.random.split(key, len(prior.blocks) + 1)
    field, _ = jax.lax.scan(draw_block, field, (keys[1:], prior.blocks))
    return field, jnp.asarray(jitter_conditional(field, message, prior.hyper).sample(keys[0]))


def mixing_conditional(variance: Array) -> dist.InverseGamma:
    """a | σ² ~ IG(1, 1 + 1/σ²), which makes σ half-Cauchy."""
    return dist.InverseGamma(1.0, 1 + 1 / variance)


def included(state: Any, data: Any) -> dict[str, Array]:
    """Where the field is beyond the threshold."""
    return {"pip": jnp.abs(state.field) > data.prior.hyper.threshold}
