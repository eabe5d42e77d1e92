"""The table of connected discoveries, with their sizes, peaks and names."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.sparse.csgraph import connected_components

from imagereg.data.images.atlas import atlas_labels, optional_atlas
from imagereg.locationwise.multiple_testing import AllResolutions, one_sided
from imagereg.results.container import Result, group
from imagereg.results.export import each_map, write_table
from imagereg.results.geometry import domain_of
from imagereg.results.local_tests import local_tests
from imagereg.results.maps import STORED_PROB, maps, select_term
from imagereg.results.selection import RESAMPLES, discoveries, q_values
from imagereg.results.stored_sample import why_untestable
from imagereg.runtime.messages import InputError, require_choice, require_integer, warn
from imagereg.runtime.resources import PathLike
from imagereg.spatial.domain import Domain
from imagereg.spatial.graph import touching

# For each connectivity, the most axes along which two neighbours differ.
CONNECTIVITIES = {4: 1, 6: 1, 8: 2, 18: 2, 26: 3}
# In mm: the convention of SPM and nilearn.
_PEAKS_APART = 8
_NAMED_REGIONS = 3


def clusters(
    idata: Result,
    *,
    fdr: float = 0.05,
    fwer: float | None = None,
    statistic: str = "max",
    resamples: int = RESAMPLES,
    seed: int = 0,
    sign: int | None = None,
    term: str | None = None,
    atlas: Any = None,
    names: Any = None,
    peaks: int = 1,
    connectivity: int | None = None,
    min_size: int = 1,
    standardised: bool = False,
    path: PathLike | None = None,
) -> pd.DataFrame:
    """A row for each peak of each connected set of discoveries of one sign, the largest set first.

    A peak is a location whose mean is farther from zero than its neighbours'. `true_share` is a
    95% lower confidence bound on the share of the cluster that has a real effect.

    Args:
        idata: A result.
        fdr, fwer, statistic, resamples, seed, sign: As for `discoveries`.
        term: One term's clusters alone.
        atlas, names: As for `regions`. They name each peak's `region`, and each cluster's `covers`.
        peaks: The most rows for a cluster. Its peaks are over 8 mm apart.
        connectivity: Voxels touch by their faces (6), also their edges (18, the default) or also
            their corners (26). Pixels take 4 or 8.
        min_size: Leave out clusters of fewer locations.
        standardised: As for `maps`.
        path: A TSV file to write the table to.

    Example:
        >>> import imagereg as ir
        >>> study, _ = ir.simulate.stcar_image_on_scalar(60, shape=(8, 8), noise_variance=0.2)
        >>> idata = ir.MassUnivariate("image ~ exposure").fit(study)
        >>> largest = ir.clusters(idata, term="exposure").iloc[0]

    Reference:
        Rosenblatt, J. D., Finos, L., Weeda, W. D., Solari, A. and Goeman, J. J. (2018).
        All-resolutions inference for brain imaging. NeuroImage 181, 786–796.
    """
    finder = ClusterFinder(domain_of(idata), atlas, names, peaks, connectivity, min_size)
    terms = slice(None) if term is None else [select_term(idata, term)]
    found = discoveries(
        idata, fdr, fwer=fwer, statistic=statistic, resamples=resamples, seed=seed, sign=sign
    )
    table = finder.table(idata, found.sel(term=terms), sign, standardised)
    if path is not None:
        write_table(table, Path(path))
    return table


class ClusterFinder:
    """How the discoveries on a domain are joined, and what they are called.

    Attributes:
        atlas: As it was read, or None.
        regions: With an atlas, the name of each location's region, or NaN outside them all.
    """

    def __init__(
        self,
        domain: Domain,
        atlas: Any = None,
        names: Any = None,
        peaks: int = 1,
        connectivity: int | None = None,
        min_size: int = 1,
    ) -> None:
        require_integer("peaks", peaks)
        require_integer("min_size", min_size)
        if connectivity is not None:
            if domain.kind != "grid":
                raise InputError(f"connectivity is for voxels, and this result is on {domain}.")
            is_flat = np.count_nonzero(np.array(domain.mask.shape) > 1) < 3
            require_choice("connectivity", connectivity, CONNECTIVITIES if is_flat else (6, 18, 26))
        self._domain, self._peaks, self._min_size = domain, peaks, min_size
        self._reach, self.regions = CONNECTIVITIES[connectivity or 18], None
        self.atlas = optional_atlas(atlas, names)
        if self.atlas is not None:
            labels = pd.Series(atlas_labels(self.atlas, domain))
            known = {k: self.atlas.names.get(k, str(k)) for k in labels.unique() if k}
            self.regions = labels.map(known).to_numpy(object)

    def describe(self) -> str:
        """A sentence for a methods paragraph."""
        by = ("faces", "faces or edges", "faces, edges or corners")[self._reach - 1]
        how = f" by their {by}" * (self._domain.mask.ndim == 3)
        least = f", and had at least {self._min_size} locations" * (self._min_size > 1)
        return f"Clusters were discoveries of one sign that touch{how}{least}."

    def table(
        self, idata: Result, found: xr.DataArray, sign: int | None, standardised: bool
    ) -> pd.DataFrame:
        """The rows for some of the maps of `discoveries`."""
        summary, tables = maps(idata, standardised=standardised), []
        tests, q_value = _tests(idata), q_values(idata, sign)
        for which, chosen in each_map(found):
            own, test = summary.sel(which), tests.sel(which)
            at_peak = {"peak": own["mean"], "lower": own["lower"], "upper": own["upper"]}
            at_peak |= {"t": test["t"], "q_value": q_value.sel(which)}
            if "familywise_p_value" in found.coords:
                at_peak["familywise_p_value"] = found["familywise_p_value"].sel(which)
            members = self._members(chosen, own["mean"].values)
            peaks = self._peaks_of(members, np.abs(own["mean"].values))
            whole = self._describe(members, own["mean"].values, _true_shares(test, sign, members))
            at = np.array([peak for some in peaks for peak in some], int)
            table = whole.loc[whole.index.repeat([len(some) for some in peaks])]
            table = table.assign(**{name: values.values[at] for name, values in at_peak.items()})
            table = table.assign(**self._places(at)).reset_index(drop=True)
            tables.append(pd.DataFrame(which, table.index).join(table))
        return pd.concat(tables, ignore_index=True)

    def _members(self, found: np.ndarray, mean: np.ndarray) -> list[np.ndarray]:
        """Each cluster's locations, with the largest cluster first."""
        members: list[np.ndarray] = []
        for side in map(np.flatnonzero, (found & (mean >= 0), found & (mean < 0))):
            if side.size:
                _, cluster = connected_components(
                    touching(self._domain, side, self._reach), directed=False
                )
                order = np.argsort(cluster, kind="stable")
                members += np.split(side[order], np.bincount(cluster).cumsum()[:-1])
        return sorted((own for own in members if len(own) >= self._min_size), key=len, reverse=True)

    def _peaks_of(self, members: list[np.ndarray], height: np.ndarray) -> list[list[int]]:
        """The highest local maxima of each cluster that are far enough from the higher ones."""
        if self._peaks == 1 or not members:
            return [[own[height[own].argmax()]] for own in members]
        cluster = np.full(len(height), -1)
        for number, own in enumerate(members):
            cluster[own] = number
        inside, is_peak = np.flatnonzero(cluster >= 0), cluster >= 0
        first, second = (inside[end] for end in touching(self._domain, inside, 3).nonzero())
        is_peak[first[(cluster[first] == cluster[second]) & (height[first] < height[second])]] = 0
        peaks, coords = list[list[int]](), self._domain.coords
        for own in members:
            left, chosen = own[is_peak[own]], list[int]()
            while len(left) and len(chosen) < self._peaks:
                chosen.append(left[height[left].argmax()])
                left = left[
                    np.linalg.norm(coords[left] - coords[chosen[-1]], axis=1) > _PEAKS_APART
                ]
            peaks.append(chosen)
        return peaks

    def _describe(
        self, members: list[np.ndarray], mean: np.ndarray, shares: np.ndarray
    ) -> pd.DataFrame:
        """A row for each cluster."""
        extent = _extents(self._domain)
        columns = {
            "cluster": np.arange(1, len(members) + 1),
            "locations": np.array([len(own) for own in members], int),
            "volume": [extent[own].sum() for own in members],
            "true_share": shares,
            "mean": [mean[own].mean() for own in members],
        }
        table = pd.DataFrame(columns)
        if self.regions is not None:
            table["covers"] = pd.Series([_covered(self.regions[o]) for o in members], dtype=object)
        return table

    def _places(self, at: np.ndarray) -> dict[str, np.ndarray]:
        places = {} if (names := self._domain.location_names) is None else {"peak_name": names[at]}
        places |= {column: values[at] for column, values in self._domain.places.items()}
        return places | ({} if self.regions is None else {"region": self.regions[at]})


def _tests(idata: Result) -> xr.Dataset:
    """Least squares' `t` and `p_value` where there are such, or else the model's `t` alone."""
    if not why_untestable(idata):
        try:
            return local_tests(idata, "true_share")
        except InputError as error:
            warn(str(error))
    summary = group(idata, "maps")
    ratio = summary["mean"] / summary["sd"].where(summary["sd"] > 0)
    return xr.Dataset({"t": summary.get("t", ratio)})


def _true_shares(test: xr.Dataset, sign: int | None, members: list[np.ndarray]) -> np.ndarray:
    if "p_value" not in test:
        return np.full(len(members), np.nan)
    p_values = test["p_value"].values
    p_values = p_values if sign is None else one_sided(p_values, sign * test["t"].values > 0)
    bounds = AllResolutions(p_values, 1 - STORED_PROB)
    return np.array([bounds.true_share(own) for own in members])


def _extents(domain: Domain) -> np.ndarray:
    """Each voxel's volume, or each vertex's third of its triangles' areas. Points have none."""
    if domain.kind == "grid":
        edges = domain.grid_affine[:3, : domain.mask.ndim]
        return np.full(domain.size, np.sqrt(np.linalg.det(edges.T @ edges)).round(9))
    if domain.vertices is None or domain.faces is None:
        return np.full(domain.size, np.nan)
    corners = domain.vertices[domain.faces]
    edges = corners[:, 1:] - corners[:, :1]
    areas = np.sqrt(np.linalg.det(edges @ edges.mT).clip(0)) / 2
    return np.bincount(domain.faces.ravel(), areas.repeat(3) / 3, domain.mask.size)[domain.index]


def _covered(regions: np.ndarray) -> str:
    """The regions that hold most of a cluster, each with its share of it."""
    shares = pd.Series(regions).value_counts().head(_NAMED_REGIONS) / len(regions)
    return ", ".join(f"{name} {share:.0%}" for name, share in shares.items())
