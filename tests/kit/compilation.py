"""Watch what JAX compiles."""

from contextlib import contextmanager

import jax


@contextmanager
def compilations():
    """Yield a list that gains the name of each function that is compiled."""
    names = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def assert_lowers_for_cuda(jitted, *arguments):
    """A jitted step exports for CUDA, which `jax.export` refuses if it calls back to the host."""
    leaves, structure = jax.tree.flatten(arguments)
    flat = jax.jit(lambda *values: jax.tree.leaves(jitted(*jax.tree.unflatten(structure, values))))
    module = jax.export.export(flat, platforms=["cuda"])(*leaves).mlir_module()
    assert "callback" not in module
    assert "lapack" not in module
