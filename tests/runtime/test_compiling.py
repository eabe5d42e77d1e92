"""Compiling less: without the optimiser, and from a cache on disk."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np

from imagereg.runtime import compiling

SCRIPT = """
import sys, jax, imagereg as ir
jax.jit(lambda x: x + 1)(1.0)
assert jax.config.jax_compilation_cache_dir is None
ir.cache_compiled(sys.argv[1])
events = []
jax.monitoring.register_event_listener(lambda name, **_: events.append(name.split("/")[-1]))
assert float(jax.jit(lambda x: x * 3)(2.0)) == 6
print(events.count("cache_hits"))
"""


def test_a_later_process_finds_the_program_and_mends_a_truncated_entry(tmp_path):
    def hits():
        environment = {k: v for k, v in os.environ.items() if "CACHE" not in k}
        command = [sys.executable, "-W", "error::UserWarning", "-c", SCRIPT, tmp_path]
        return int(subprocess.check_output(command, env=environment))

    assert hits() == 0
    (entry,) = tmp_path.glob("*lambda*-cache")
    entry.write_bytes(entry.read_bytes()[:-20])
    assert [hits(), hits()] == [0, 1]


def test_a_function_gives_the_same_however_it_is_compiled(monkeypatch):
    function = compiling.jit(lambda x, scale: jnp.tanh(scale * x).cumsum(), few_calls=True)
    x = np.linspace(0, 1, 9, dtype=np.float32)
    small, traced = function(x, scale=2.0), jax.jit(function)(x, 2.0)
    monkeypatch.setattr(compiling, "_SMALL", 0)
    for values in (small, traced, function(x, 2.0)):
        np.testing.assert_allclose(values, np.tanh(2 * x).cumsum(), rtol=1e-5)
