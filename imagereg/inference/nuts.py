"""NumPyro's NUTS, for a model that brings no algorithm of its own."""

from collections.abc import Callable, Collection

import jax
from numpyro.infer import MCMC, NUTS

from imagereg.inference.settings import Settings
from imagereg.inference.trace import Chains
from imagereg.runtime.messages import InputError


def run_nuts(program: Callable[[], None], sites: Collection[str], settings: Settings) -> Chains:
    """Draws of those `sites` that the program has. It keeps them all, and writes no checkpoint."""
    if settings.checkpoint is not None:
        raise InputError("NUTS writes no checkpoint. Leave it out.")
    settings = settings.with_defaults(num_warmup=500, num_samples=500)
    mcmc = MCMC(
        NUTS(program),
        num_warmup=settings.num_warmup,
        num_samples=settings.num_samples,
        num_chains=settings.num_chains,
        chain_method="vectorized",
        progress_bar=settings.progress,
    )
    mcmc.run(jax.random.key(settings.seed))
    every, stats = jax.device_get((mcmc.get_samples(True), mcmc.get_extra_fields(True)))
    if "coef" not in every:
        raise InputError('The program has no site "coef", which must hold its maps.')
    draws = {name: values for name, values in every.items() if name in sites}
    mean = {name: values.mean(axis=(0, 1), dtype=float) for name, values in draws.items()}
    sd = {name: values.std(axis=(0, 1), dtype=float) for name, values in draws.items()}
    return Chains(draws, stats, mean, sd, thinning=1)
