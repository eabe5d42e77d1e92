"""What the server in `forking` imports once for all its children. It must not start JAX."""

import gc
from importlib import import_module

import imagereg

for name in imagereg.__all__:
    getattr(imagereg, name)
for name in (
    *("imagereg.cli.fit", "imagereg.cli.run", "imagereg.cli.signals"),
    *("arviz", "distributed", "h5netcdf", "jinja2", "matplotlib.pyplot", "tqdm"),
):
    import_module(name)
gc.freeze()
