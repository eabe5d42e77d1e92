import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from imagereg.runtime import compiling

VALUES = np.linspace(0, 1, 12, dtype=np.float32)
# XLA counts the cores once, when it starts. It names each loop that it shares among them.
SHARED_LOOPS = """
import os, pathlib, sys
os.environ |= {"NPROC": sys.argv[1], "XLA_FLAGS": f"--xla_dump_to={sys.argv[2]}"}
import jax, numpy as np
from imagereg.runtime.compiling import jit
jax.config.update("jax_enable_compilation_cache", False)
jit(lambda x: jax.numpy.exp(x) * x + jax.numpy.sin(x))(np.ones((9, 300_000), np.float32))
programs = [path.read_text() for path in pathlib.Path(sys.argv[2]).glob("*after_optimizations.txt")]
print(any("outer_dimension_partitions" in program for program in programs))
"""


@pytest.mark.parametrize(("cores", "shared"), [(2, False), (16, True)])
def test_loops_are_shared_only_among_many_cores(cores, shared, tmp_path):
    command = [sys.executable, "-c", SHARED_LOOPS, str(cores), tmp_path]
    assert subprocess.check_output(command, text=True).strip() == str(shared)


def test_a_program_with_options_runs_inside_others(monkeypatch):
    monkeypatch.setenv("NPROC", "2")
    power = compiling.jit(lambda exponent, x: x**exponent, static=(0,))
    for found in (
        power(3, VALUES),
        jax.jit(lambda x: power(3, x))(VALUES),
        jax.jit(lambda: power(3, VALUES))(),
        jax.vmap(lambda x: power(3, x))(VALUES),
        jax.grad(lambda x: power(4, x).sum() / 4)(VALUES),
    ):
        np.testing.assert_allclose(found, VALUES**3, rtol=1e-6)


def test_an_option_that_xla_refuses_is_left_out(monkeypatch):
    monkeypatch.setattr(compiling, "_UNOPTIMISED", (("xla_no_such_option", True),))
    exp = compiling.jit(jnp.exp, few_calls=True)
    np.testing.assert_allclose(exp(VALUES), np.exp(VALUES), rtol=1e-6)
