"""Gradient steps by any optax transformation."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array

from imagereg.runtime.messages import InputError

_PROBE_STEPS = 4


@jax.tree_util.register_static
@dataclass(frozen=True)
class Optimizer:
    """An optax transformation, as a static leaf of an update's data."""

    transformation: optax.GradientTransformation

    def init(self, parameters: Any) -> Any:
        """The first state, with no weakly typed leaf to force a second compilation."""
        state = self.transformation.init(parameters)
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), state)

    def step(self, loss: Callable[[Any], Array], parameters: Any, state: Any) -> tuple[Any, Any]:
        """New parameters and a new state."""
        return self.descend(loss, parameters, state)[2:]

    def descend(
        self, loss: Callable[[Any], Array], parameters: Any, state: Any
    ) -> tuple[Array, Any, Any, Any]:
        """The loss, its gradient and the step's outcome. Line searches get the loss itself."""
        value, gradient = jax.value_and_grad(loss)(parameters)
        updates, new = optax.with_extra_args_support(self.transformation).update(
            gradient, state, parameters, value=value, grad=gradient, value_fn=loss
        )
        new = jax.tree.map(lambda leaf, old: jnp.asarray(leaf, old.dtype), new, state)
        return value, gradient, optax.apply_updates(parameters, updates), new

    def step_towards(self, target: Any, parameters: Any, state: Any) -> tuple[Any, Any]:
        """A natural-gradient step, which at a learning rate of 1 lands on `target`."""

        def loss(values: Any) -> Array:
            return optax.tree.norm(optax.tree.sub(values, target), squared=True) / 2

        return self.step(loss, parameters, state)


def clip_spikes(
    limit: float, part: Callable[[Any], Array], decay: float = 0.9
) -> optax.GradientTransformation:
    """Scale a gradient down where the norm of its `part` exceeds `limit` times the recent norms."""

    def update(gradient: Any, recent: Array, parameters: Any = None) -> tuple[Any, Array]:
        norm = jnp.sqrt(jnp.sum(part(gradient) ** 2))
        recent = jnp.where(recent > 0, recent, norm)
        factor = jnp.where(norm > limit * recent, limit * recent / norm, 1.0)
        return optax.tree.scale(factor, gradient), decay * recent + (1 - decay) * factor * norm

    return optax.GradientTransformation(lambda parameters: jnp.zeros(()), update)


def require_optimizer(given: Any) -> None:
    """Refuse what is no optax transformation."""
    if not isinstance(given, optax.GradientTransformation):
        raise InputError(
            "optimizer must be an optax transformation, such as optax.adam(0.05), "
            f"not {type(given).__name__}."
        )


def signature(given: optax.GradientTransformation | None) -> str:
    """Tells optimizers apart by their first steps on a fixed problem, since they have no name."""
    if given is None:
        return "default"
    optimizer, position = Optimizer(given), jnp.array([1.0, -30.0])
    state, path = optimizer.init(position), []
    for _ in range(_PROBE_STEPS):
        position, state = optimizer.step_towards(jnp.array([0.7, 2.0]), position, state)
        path += position.tolist()
    return " ".join(f"{value:.4g}" for value in path)
