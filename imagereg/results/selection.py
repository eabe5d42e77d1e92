"""Discoveries at a false discovery rate."""

import xarray as xr

from imagereg.messages import InputError, require_between
from imagereg.results.container import Result, group


def discoveries(idata: Result, fdr: float = 0.05) -> xr.DataArray:
    """Booleans over (term, location), with at most a share `fdr` expected false in each map.

    Each model's card says how its error rate is estimated.
    """
    require_between("fdr", fdr, 0, 1)
    summary = group(idata, "maps")
    if "q_value" not in summary:
        raise InputError(f"{idata.attrs['model']} tests no location, so it makes no discoveries.")
    return (summary["q_value"] <= fdr).rename("discoveries")
