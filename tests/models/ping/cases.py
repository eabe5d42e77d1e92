"""Tiny problems that between them reach every branch of the two sweeps."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers

import imagereg as ir
from imagereg.models.ping import gibbs_image, gibbs_scalar, noise, program
from imagereg.runtime.arrays import to_device

MODELS = {
    "spectral": ir.PING("gappy ~ x + w", components=2, padding=1, large_scale=1),
    "dense": ir.PING("gappy ~ a + x", components=3, path="dense", large_scale=2),
    "low-rank": ir.PING("b ~ x", controls="w", components=2, knots=3, noise="sampled"),
    "scalar-wide": ir.PING("y ~ a + b + x", components=3, padding=1),
    "scalar-tall": ir.PING("y ~ a", components=2, knots=3),
    "spectral-images": ir.PING("b ~ a", components=2, padding=1, large_scale=2),
}


def study():
    rng, mask = np.random.default_rng(0), np.ones((2, 3), bool)
    mask[1, 1] = False
    a, b, gappy = rng.normal(size=(3, 6, 5)) * [1, 1, 0.1, 2, 1]
    gappy[0, 1] = gappy[3, 4] = np.nan
    x, w, y = rng.normal(size=(3, 6))
    images = {"a": a, "b": b, "gappy": gappy}
    return ir.Study(images, {"x": x, "w": x + w, "y": y}, ir.Domain.grid(mask))


@cache
def prepared(name):
    model = MODELS[name]
    return to_device(model._problem(study()).sampler()[1])


def bound(data):
    return lambda: program.run(data)


def prior_state(key, data):
    """A state whose parameters are drawn by the NumPyro program."""
    trace = handlers.trace(handlers.seed(bound(data), key)).get_trace()
    values = {name: site["value"] for name, site in trace.items()}
    scalar = isinstance(data, program.ScalarData)
    module = gibbs_scalar if scalar else gibbs_image
    state = jax.tree.map(
        lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(module.init, key, data)
    )
    maps = state.maps._replace(
        scores=values["scores"],
        white=values["white"],
        information=state.maps.information + 0.3,
        proposals=state.maps.proposals + 0.5 * jnp.eye(3),
        tuning=state.maps.tuning._replace(step_size=state.maps.tuning.step_size + 0.2),
    )
    state = state._replace(maps=maps, fields=jax.vmap(data.prior.field)(maps.scores, maps.white))
    if scalar:
        return state._replace(
            noise_score=values["noise_score"],
            scalars=values["scalars"],
            proposal=state.proposal + 0.6 * jnp.eye(2),
            relaxation=state.relaxation - 0.9,
        )
    law = noise.first_noise(data)._replace(scores=values["noise_scores"])
    if data.splines is not None:
        law = law._replace(
            precision_root=jnp.linalg.cholesky(values["effects_precision"]),
            spread_score=values["spread_score"][None],
        )
        state = state._replace(effects=values["effects"])
    return state._replace(
        noise=law, level=values["level"], imputed=state.imputed + len(data.outcome)
    )
