"""The variational driver, on a normal mean whose posterior is known."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import imagereg as ir
from imagereg.inference.optimizers import Optimizer, clip_spikes
from imagereg.inference.settings import Settings
from imagereg.inference.variational import iterate
from imagereg.runtime.stopping import Interrupted, stopping_when

VALUES = np.random.default_rng(0).normal(3, 1, (9, 4)).astype(np.float32)
SLOW = optax.sgd(0.01, momentum=0.5)


def bound(state, data):
    return -(jnp.sum((data[0] - state[0]) ** 2) + jnp.sum(state[0] ** 2)) / 2


def update(iteration, state, data):
    new = data[1].step(lambda mean: -bound((mean,), data), *state)
    return new, jnp.abs(new[0] - state[0]).max()


def run(settings):
    optimizer, start = Optimizer(settings.optimizer), jnp.zeros(4)
    data = (jnp.asarray(VALUES), optimizer, jax.random.key(0))
    options = {"max_iterations": 500, "tolerance": 1e-5, "elbo": bound, "chunk": 5}
    return iterate(update, (start, optimizer.init(start)), data, settings=settings, **options)


@pytest.mark.parametrize("optimizer", [SLOW, optax.lbfgs()], ids=["sgd", "line search"])
def test_any_optimizer_finds_the_posterior_mean(optimizer):
    found = run(Settings(optimizer=optimizer))
    assert found.converged
    np.testing.assert_allclose(found.state[0], VALUES.sum(axis=0) / 10, atol=1e-3)
    trace = found.sample_stats()["elbo"]
    assert trace["iteration"].values[[0, -1]].tolist() == [0, found.iterations]
    assert trace[0] == pytest.approx(-np.square(VALUES).sum() / 2)


def test_a_stopped_run_resumes_to_the_same_result(tmp_path):
    plain, asked = Settings(optimizer=SLOW), iter([False, False, True])
    saving = replace(plain, checkpoint=tmp_path / "state.npz")
    with stopping_when(lambda: next(asked)), pytest.raises(Interrupted):
        run(saving)
    assert np.load(saving.checkpoint)["done"] == 15
    with pytest.raises(ir.InputError, match="other data or options"):
        run(replace(saving, optimizer=optax.sgd(0.02, momentum=0.5)))
    resumed, whole = run(saving), run(plain)
    np.testing.assert_array_equal(resumed.state[0], whole.state[0])
    np.testing.assert_array_equal(resumed.trace, whole.trace)
    # A finished run takes no further step, and so is never asked to stop.
    with stopping_when(lambda: True):
        assert run(saving).iterations == whole.iterations


def test_a_run_that_diverges_names_the_optimizer():
    with pytest.raises(FloatingPointError, match="lower learning rate"):
        run(Settings(optimizer=optax.sgd(10.0)))


def test_a_spike_is_clipped_and_does_not_raise_the_limit_for_the_next():
    clip, direction = clip_spikes(2.0, lambda gradient: gradient), jnp.array([0.6, 0.8])
    state, norms = clip.init(direction), []
    for size in (1.0, 1.0, 1e6, 1e6, 0.5):
        update, state = clip.update(size * direction, state)
        norms.append(update @ direction)
    np.testing.assert_allclose(norms, [1, 1, 2, 2.2, 0.5], rtol=1e-5)
