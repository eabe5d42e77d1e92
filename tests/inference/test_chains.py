import sys
from dataclasses import replace

import jax
import numpy as np
import pytest
from numpyro.infer import MCMC

import imagereg as ir
from imagereg.inference import chains
from imagereg.inference.fingerprint import Fingerprint
from imagereg.inference.kernel import GibbsKernel
from imagereg.inference.settings import Settings
from imagereg.runtime.arrays import to_device
from imagereg.runtime.stopping import Interrupted, stop_requested
from tests.inference import toy
from tests.kit.forking import Forked
from tests.kit.processes import finish, sweeps_saved, wait_until
from tests.kit.samplers import assert_matches_nuts

SETTINGS = Settings(num_warmup=50, num_samples=600)


def run(settings=SETTINGS, sampler=toy.SAMPLER):
    return chains.run_chains(sampler, to_device(toy.VALUES), settings)


def assert_same(first, second):
    jax.tree.map(np.testing.assert_array_equal, first, second)


def test_chunking_changes_no_draw(monkeypatch):
    whole = run()
    monkeypatch.setattr(chains, "_CHUNK_SECONDS", 0)
    assert_same(run(), whole)


def test_chains_differ_and_do_not_depend_on_their_number():
    four, two = run().draws["mean"], run(replace(SETTINGS, num_chains=2)).draws["mean"]
    np.testing.assert_allclose(two, four[:2], rtol=1e-4)
    assert abs(np.corrcoef(four[0, :, 0], four[1, :, 0])[0, 1]) < 0.2


def test_thinning_keeps_the_budget_and_the_moments_of_all_draws():
    whole, thinned = run(), run(replace(SETTINGS, memory_budget=10_000))
    assert sum(a.nbytes for a in (*thinned.draws.values(), *thinned.stats.values())) <= 10_000
    step = thinned.thinning
    assert step > 1
    np.testing.assert_array_equal(thinned.draws["mean"], whole.draws["mean"][:, step - 1 :: step])
    draws = whole.draws["mean"].astype(float)
    np.testing.assert_allclose(thinned.mean["mean"], draws.mean(axis=(0, 1)))
    np.testing.assert_allclose(thinned.sd["mean"], draws.std(axis=(0, 1), ddof=1))
    np.testing.assert_allclose(thinned.mean["positive"], (draws > 3).mean(axis=(0, 1)))


def test_adaptation_ends_with_the_warm_up():
    counting = toy.SAMPLER._replace(
        sweep=lambda key, state, data: (state, toy.Info(state.variance)),
        adapt=lambda state, info, iteration, data: state._replace(variance=state.variance + 1),
    )
    assert (run(sampler=counting).draws["variance"] == 51).all()


def test_a_draw_that_is_not_finite_stops_the_run():
    broken = toy.SAMPLER._replace(record=lambda state, data: {"mean": state.mean * np.nan})
    with pytest.raises(FloatingPointError, match="'mean'"):
        run(sampler=broken)


def test_a_requested_stop_resumes_to_the_same_draws(tmp_path):
    settings = replace(SETTINGS, checkpoint=tmp_path / "state.npz")
    stop_requested.set()
    try:
        for _ in range(60):
            with pytest.raises(Interrupted):
                run(settings)
    finally:
        stop_requested.clear()
    assert_same(run(settings), run())


@pytest.mark.parametrize(
    "change",
    [{"seed": 1}, {"num_samples": 9}, {"num_chains": 2}, {"fingerprint": Fingerprint("x")}],
)
def test_a_checkpoint_of_another_run_is_refused_and_kept(tmp_path, change):
    settings = replace(SETTINGS, checkpoint=tmp_path / "state.npz")
    run(settings)
    before = settings.checkpoint.read_bytes()
    with pytest.raises(ir.InputError, match="other data or options"):
        run(replace(settings, **change))
    assert settings.checkpoint.read_bytes() == before


def test_a_file_that_is_no_checkpoint_is_refused(tmp_path):
    (tmp_path / "notes").write_text("mine")
    with pytest.raises(ir.InputError, match="not a checkpoint"):
        run(replace(SETTINGS, checkpoint=tmp_path / "notes"))


SCRIPT = """
import pathlib, sys, time, jax, numpy as np
from imagereg.inference import chains, checkpoint
from imagereg.inference.settings import Settings
from imagereg.runtime.arrays import to_device
from tests.inference import toy
path, devices, pause = pathlib.Path(sys.argv[1]), int(sys.argv[2]), float(sys.argv[3])
jax.config.update("jax_num_cpu_devices", devices)
checkpoint._CHECKPOINT_SECONDS, chains._CHUNK_ITERATIONS, run_chunk = 0, 20, chains.run_chunk
chains.run_chunk = lambda *arguments: time.sleep(pause) or run_chunk(*arguments)
settings = Settings(num_warmup=50, num_samples=600, checkpoint=path)
data = to_device(toy.VALUES)
print(len(chains._shard(chains.chain_keys(0, 4), 4).devices()))
np.save(path.with_suffix(".npy"), chains.run_chains(toy.SAMPLER, data, settings).draws["mean"])
"""


def test_a_killed_run_resumes_to_the_same_draws(tmp_path):
    with Forked(SCRIPT, tmp_path / "checkpoint.npz", 1, 0.2) as process:
        wait_until(lambda: sweeps_saved(tmp_path) > 50, process)
        process.kill()
    assert 50 < sweeps_saved(tmp_path) < 650
    assert_same(run(replace(SETTINGS, checkpoint=tmp_path / "checkpoint.npz")), run())


def test_sharded_chains_match(tmp_path):
    with Forked(SCRIPT, tmp_path / "state.npz", 4, 0) as process:
        assert finish(process) == (0, "4\n")
    np.testing.assert_allclose(np.load(tmp_path / "state.npy"), run().draws["mean"], rtol=1e-4)


def test_progress_is_plain_lines_without_a_terminal(capsys, monkeypatch):
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    run(replace(SETTINGS, progress=True))
    log = capsys.readouterr().err
    assert "650/650" in log
    assert "\r" not in log


def test_kernel_matches_nuts_and_a_broken_one_does_not(x64):
    assert_matches_nuts(GibbsKernel(toy.SAMPLER, toy.VALUES, toy.program), ["mean", "variance"])
    with pytest.raises(AssertionError, match="mean: the variance differs"):
        assert_matches_nuts(
            GibbsKernel(toy.SAMPLER, np.tile(toy.VALUES, (2, 1)), toy.program), ["mean"]
        )


@pytest.mark.parametrize("method", ["sequential", "vectorized"])
def test_kernel_runs_with_each_chain_method(method):
    kernel = GibbsKernel(toy.SAMPLER, toy.VALUES, toy.program)
    mcmc = MCMC(kernel, num_warmup=5, num_samples=20, num_chains=2, chain_method=method)
    mcmc.run(jax.random.PRNGKey(0))
    draws = mcmc.get_samples(group_by_chain=True)["mean"]
    assert draws.shape == (2, 20, 5)
    assert len(np.unique(draws[..., 0])) == 40


def test_the_kernel_multiplies_at_full_precision():
    sampler = toy.SAMPLER._replace(record=lambda state, values: {"fitted": values @ state.mean})
    kernel, key = GibbsKernel(sampler, toy.VALUES, toy.program), jax.random.PRNGKey(0)
    program = str(jax.make_jaxpr(lambda: kernel.sample(kernel.init(key, 0), (), {}))())
    assert program.count("precision=(Precision.HIGHEST") == program.count("dot_general") == 2
