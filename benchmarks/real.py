"""The scoreboard: every model with an image outcome, on real cohorts, beside least squares.

Replication fits a few subjects, and scores the map against least squares in all the others.
Planting adds a known effect of a random covariate to the real images.
"""

import json
from functools import cache, partial
from itertools import product
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
import pandas as pd
from scipy import stats
from scipy.spatial import KDTree

import imagereg as ir
from benchmarks import cohorts
from benchmarks.common import main, print_table
from imagereg.spatial.smoothing import smooth

# How to load each cohort, its columns with the term to map first, and how many subjects to fit.
COHORTS = {
    "nspn thickness": (partial(cohorts.nspn, "thickness"), ["age_scan", "male", "wbic"], 80),
    "nspn myelin": (
        partial(cohorts.nspn, "MT_projfrac+030_mean"),
        ["age_scan", "male", "wbic"],
        80,
    ),
    "caudate": (cohorts.caudate, ["age", "sex"], 45),
    "stroke": (partial(cohorts.stroke, voxel_size=6, min_nonzero=100), ["nihss", "age"], 200),
    "dlbs": (cohorts.dlbs_first_visits, ["male", "age"], 80),
    "fcon1000": (partial(cohorts.points, "fcon1000", "thickness"), ["male", "age"], 150),
    "grape": (cohorts.grape_first_visits, ["rnfl_mean", "age_baseline"], 45),
    "tracts": (cohorts.tracts, ["age"], 30),
}


class Map(NamedTuple):
    """One term's map, with its 95% interval and its discoveries at FDR 0.05."""

    mean: np.ndarray
    sd: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    found: np.ndarray
    warned: bool = False


def least_squares(images, table, domain=None):
    """The first column's map with HC2 errors, written apart from the library that it judges."""
    design = np.c_[pd.get_dummies(table, drop_first=True), np.ones(len(table))].astype(float)
    weights = np.linalg.pinv(design)
    free = np.maximum(1 - np.einsum("ik,ki->i", design, weights), 1e-6)
    coef, student = weights @ images, stats.t(len(design) - design.shape[1])
    sd = np.sqrt(weights[0] ** 2 / free @ np.square(images - design @ coef))
    found = stats.false_discovery_control(2 * student.sf(abs(coef[0]) / sd)) <= 0.05
    half = student.ppf(0.975) * sd
    return Map(coef[0], sd, coef[0] - half, coef[0] + half, found)


def smoothed(images, table, domain, spacings):
    """Least squares after a Gaussian blur, whose FWHM is in distances to the nearest location."""
    spacing = np.median(KDTree(domain.coords).query(domain.coords, 2)[0][:, 1])
    images = images.copy()
    smooth(images, domain, spacings * spacing)
    return least_squares(images, table)


def fitted(model, images, table, domain, fit=None, **options):
    term, *controls = table.columns
    study = ir.Study({"y": images}, table.reset_index(drop=True), domain)
    model = model(f"y ~ {term}", controls=" + ".join(controls) or None, **options)
    idata = model.fit(study, progress=False, **(fit or {}))
    own, found = ir.maps(idata).sel(term=term), ir.discoveries(idata).sel(term=term)
    values = [own[name].values.ravel() for name in Map._fields[:4]]
    warned = bool(json.loads(idata.attrs["details"]).get("contradictions"))
    return Map(*values, found.values.ravel(), warned)


def replication(method, images, table, domain, n, seeds):
    """The squared error over least squares', and how the intervals hold up in the other half."""
    rows = []
    for seed in seeds:
        few, rest = np.split(np.random.default_rng(seed).permutation(len(table)), [n])
        own, plain = (fit(images[few], table.iloc[few], domain) for fit in (method, least_squares))
        other = least_squares(images[rest], table.iloc[rest])
        gap = own.mean - other.mean
        rows.append(
            {
                "own": np.mean(gap**2),
                "plain": np.mean((plain.mean - other.mean) ** 2),
                "flat": np.mean((plain.mean.mean() - other.mean) ** 2),
                "pattern": np.corrcoef(own.mean, other.mean)[0, 1],
                "agreement": np.mean(abs(gap) <= 1.96 * np.hypot(own.sd, other.sd)),
                "hollow": np.sum(own.found & (own.lower * own.upper <= 0)),
                "found": own.found.sum(),
                "warned": own.warned,
            }
        )
    mean = pd.DataFrame(rows).mean()
    return {
        "error": mean["own"] / mean["plain"],
        "flat": mean["flat"] / mean["plain"],
        "pattern": mean["pattern"],
        "agreement": mean["agreement"],
        "hollow": mean["hollow"] / (mean["found"] or 1),
        "warned": mean["warned"],
    }


def patches(images, domain, rng):
    """Three flat-topped patches, each of 2% of the locations, that fall to a half at their rims."""
    shape = np.zeros(domain.size)
    for sign, centre in zip((1, -1, 1), rng.choice(domain.size, 3), strict=True):
        distance = np.linalg.norm(domain.coords - domain.coords[centre], axis=1)
        radius = np.quantile(distance, 0.02)
        shape += np.where(distance <= radius, sign * np.minimum(2.5 - 2 * distance / radius, 1), 0)
    return 3.5 * shape


def lobe(images, domain, rng):
    """The 15% of the locations that are nearest to a random one."""
    distance = np.linalg.norm(domain.coords - domain.coords[rng.integers(domain.size)], axis=1)
    return np.where(distance <= np.quantile(distance, 0.15), 3.0, 0)


def scatter(images, domain, rng):
    """A random 5% of the locations, each with a random sign."""
    values = rng.choice([-3.0, 3.0], domain.size)
    return np.where(rng.permutation(domain.size) < max(domain.size // 20, 3), values, 0)


def network(images, domain, rng):
    """The strongest quarter of the people's second principal component, with its signs."""
    _, _, (_, second, *_) = np.linalg.svd(stats.zscore(images), full_matrices=False)
    return np.where(abs(second) >= np.quantile(abs(second), 0.75), np.copysign(3, second), 0)


def nothing(images, domain, rng):
    """No effect, so that the FDR is the chance of any discovery."""
    return np.zeros(domain.size)


def planted(method, images, table, domain, n, seeds, shape=patches):
    """An effect of `shape` standard errors: its squared error over least squares', and rates."""
    rows = []
    for seed in seeds:
        rng = np.random.default_rng(seed)
        few, x = rng.choice(len(table), n, replace=False), rng.normal(size=n)
        truth = shape(images, domain, rng) * images.std(axis=0) / np.sqrt(n)
        data = (images[few] + np.outer(x, truth), pd.DataFrame({"x": x}), domain)
        own, plain, active = method(*data), least_squares(*data), truth != 0
        covered = (own.lower <= truth) & (truth <= own.upper)
        rows.append(
            {
                "mse": np.mean((own.mean - truth) ** 2),
                "plain": np.mean((plain.mean - truth) ** 2),
                "fdr": np.sum(own.found & ~active) / max(own.found.sum(), 1),
                "power": own.found[active].sum() / (active.sum() or np.nan),
                "coverage": covered[active].sum() / (active.sum() or np.nan),
                "warned": own.warned,
            }
        )
    mean = pd.DataFrame(rows).mean().to_dict()
    mean["mse"] /= mean.pop("plain")
    return mean


@cache
def cohort(name):
    load, columns, n = COHORTS[name]
    study = load()
    study = study.subset(study.table[columns].notna().all(axis=1))
    (images,) = study.images.values()
    return np.asarray(images, float), study.table[columns], study.domain, n


def scoreboard(methods, replicates, names=COHORTS):
    shapes, seeds = (patches, lobe, scatter, network, nothing), range(replicates)
    for label, method in methods.items():
        print(f"{label}\n")
        print_table({"cohort": k} | replication(method, *cohort(k), seeds) for k in names)
        rows = [
            {"shape": shape.__name__, "cohort": k} | planted(method, *cohort(k), seeds, shape)
            for shape in shapes
            for k in names
        ]
        means = pd.DataFrame(rows).groupby("shape", sort=False).mean(numeric_only=True)
        means.insert(0, "cohort", "mean")
        print_table(rows + means.reset_index().to_dict("records"))


def baselines(replicates):
    """Least squares, alone and after smoothing, and MassUnivariate."""
    blurs = {f"smoothed, FWHM {k}": partial(smoothed, spacings=k) for k in (2, 4)}
    own = {"MassUnivariate": partial(fitted, ir.MassUnivariate)}
    scoreboard({"least squares": least_squares} | blurs | own, replicates)


def stcar(replicates):
    """The default ST-CAR."""
    scoreboard({"STCAR": partial(fitted, ir.STCAR)}, replicates)


def hills(images, domain, rng):
    """Two smooth bumps of opposite sign, with no edge. Each falls to a seventh over 8%."""
    shape = np.zeros(domain.size)
    for sign, centre in zip((1, -1), rng.choice(domain.size, 2), strict=True):
        distance = np.linalg.norm(domain.coords - domain.coords[centre], axis=1)
        shape += (
            sign * rng.uniform(3, 7) * np.exp(-2 * (distance / np.quantile(distance, 0.08)) ** 2)
        )
    return np.where(abs(shape) > 0.3, shape, 0)


def plateaus(replicates):
    """ST-CAR with and without its plateau prior, on effects that are not what that expects."""

    def lobe_of(low, high):
        return lambda *given: lobe(*given) / 3 * given[2].uniform(low, high, given[1].size)

    shapes = {"hills": hills, "lobe of 1 to 5": lobe_of(1, 5)}
    shapes |= {f"lobe of {size}": lobe_of(size, size) for size in (1.5, 6)}
    method, rows = partial(fitted, ir.STCAR), []
    for (label, shape), stacked in product(shapes.items(), (False, True)):
        with patch.object(ir.STCAR, "_is_stacked", return_value=stacked):
            scores = [planted(method, *cohort(k), range(replicates), shape) for k in COHORTS]
        rows.append({"shape": label, "plateaus": stacked} | pd.DataFrame(scores).mean().to_dict())
    print_table(rows)


def stcar_paper(replicates):
    """ST-CAR under the paper's prior."""
    scoreboard({"STCAR, dense=False": partial(fitted, ir.STCAR, dense=False)}, replicates)


def splines(replicates):
    """BPST and PCST, on the cohorts that are not parcels or scattered points."""
    methods = {name: partial(fitted, getattr(ir, name)) for name in ("BPST", "PCST")}
    scoreboard(methods, replicates, ["caudate", "stroke", "dlbs", "tracts"])


def lasir(replicates):
    """LASIR with one group, since a map is scored. KMLR is then the same fit."""
    scoreboard({"LASIR, one group": partial(fitted, ir.LASIR, groups=1)}, replicates)


def ping(replicates):
    """PING by Gibbs, with two short chains a fit."""
    short = {"num_chains": 2, "num_warmup": 50, "num_samples": 150}
    scoreboard({"PING, gibbs": partial(fitted, ir.PING, fit=short)}, replicates)


def ping_vi(replicates):
    """PING's variational fit."""
    scoreboard({"PING, vi": partial(fitted, ir.PING, fit={"method": "vi"})}, replicates)


if __name__ == "__main__":
    main([baselines, stcar, plateaus, stcar_paper, splines, lasir, ping, ping_vi], replicates=10)
