"""A sampler as a NumPyro `MCMCKernel`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray
from numpyro.infer.mcmc import MCMCKernel
from numpyro.util import is_prng_key

from imagereg.inference.sampler import Sampler, initial_state, transition
from imagereg.runtime.arrays import to_device
from imagereg.runtime.compiling import jit
from imagereg.runtime.messages import InputError


class KernelState(NamedTuple):
    """`z` holds the program's latent sites, and the draws in the user's units."""

    i: Array
    z: dict[str, Array]
    chain: Any
    rng_key: PRNGKeyArray


class GibbsKernel(MCMCKernel):
    """Runs a model's sweep under `numpyro.infer.MCMC`, in the precision in force at `run`."""

    sample_field = "z"
    default_fields = ("z",)

    def __init__(self, sampler: Sampler, data: Any, model: Callable[[], None]) -> None:
        self._sampler, self._host_data, self.model = sampler, data, model
        self._data: Any = None
        self._num_warmup = 0

    def init(
        self,
        rng_key: PRNGKeyArray,
        num_warmup: int,
        init_params: Any = None,
        model_args: Any = (),
        model_kwargs: Any = None,
    ) -> KernelState:
        if init_params is not None:
            raise InputError("This kernel chooses its own starting point: leave out init_params.")
        with jax.ensure_compile_time_eval():
            self._data = to_device(self._host_data)
        self._num_warmup = num_warmup

        def start(key: PRNGKeyArray) -> KernelState:
            return self._wrap(
                jnp.zeros((), int), initial_state(self._sampler, key, self._data), key
            )

        # With chain_method="vectorized", NumPyro hands over a batch of keys and does not vmap.
        return jit(start if is_prng_key(rng_key) else jax.vmap(start))(rng_key)

    def sample(self, state: KernelState, model_args: Any, model_kwargs: Any) -> KernelState:
        def advance(state: KernelState) -> KernelState:
            chain, _ = transition(
                self._sampler, state.rng_key, state.chain, self._data, state.i, self._num_warmup
            )
            return self._wrap(state.i + 1, chain, state.rng_key)

        # NumPyro compiles this itself, and on a GPU would multiply with ten bits of mantissa.
        with jax.default_matmul_precision("highest"):
            return jax.vmap(advance)(state) if state.i.ndim else advance(state)

    def _wrap(self, iteration: Array, chain: Any, key: PRNGKeyArray) -> KernelState:
        values = self._sampler.sites(chain, self._data) | self._sampler.record(chain, self._data)
        return KernelState(iteration, values, chain, key)
