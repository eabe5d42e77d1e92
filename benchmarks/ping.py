"""PING: the paper's tables, the reference cases, the R package, and whole brains."""

import argparse
import json
import time
import warnings

import numpy as np

import imagereg as ir
from benchmarks import cohorts
from benchmarks.common import SHARED, has_r_package, peak_gb, print_table, run_r
from imagereg.inference.chains import chain_keys, run_chunk
from imagereg.inference.sampler import initial_state
from imagereg.inference.settings import precision, to_device
from imagereg.results.container import group
from imagereg.results.diagnostics import chain_statistics
from imagereg.simulate import ping as designs
from imagereg.simulate.simulation import smooth_noise

# For each table: the design, its formula, its noise argument, the lengths of one chain, and the
# paper's total MSE at each noise level for q = 1, 3 and 5.
TABLES = {
    "table1": (
        designs.ping_image_on_scalar,
        "image ~ time",
        "noise_variance",
        (20, 30),
        {
            0.09: (2.2e-3, 3.08e-2, 2.3e-3),
            0.017: (9.63e-4, 1.207e-3, 4.19e-4),
            0.009: (7.58e-4, 3.79e-4, 2.25e-4),
        },
    ),
    "table2": (
        designs.ping_image_on_image,
        "outcome ~ image",
        "noise_variance",
        (60, 60),
        {
            0.57: (3.69e-3, 1.14e-3, 9.7e-4),
            0.11: (9.71e-4, 2.56e-4, 2.04e-4),
            0.06: (5.36e-4, 1.36e-4, 1.06e-4),
        },
    ),
    "table3": (
        designs.ping_scalar_on_image,
        "outcome ~ image",
        "noise_sd",
        (200, 200),
        {
            1.5: (3.01e-2, 6.2e-3, 8.8e-3),
            1.0: (2.56e-2, 3.3e-3, 4.9e-3),
            0.1: (2.09e-2, 3.1e-4, 5e-4),
        },
    ),
}


def clocked(function, *arguments, **options):
    """The result, its wall seconds and its CPU seconds."""
    wall, cpu = time.perf_counter(), time.process_time()
    result = function(*arguments, **options)
    return result, time.perf_counter() - wall, time.process_time() - cpu


def accuracy(idata, truth):
    """The paper's measures, over the last maps, which leaves out the intercept."""
    summary = ir.maps(idata).isel(term=slice(-len(truth), None))
    mean, lower, upper = (summary[name].values for name in ("mean", "lower", "upper"))
    flagged, found = (lower > 0) | (upper < 0), summary["q_value"].values <= 0.05
    return {
        "MSE": np.mean((mean - truth) ** 2),
        "MSE at 0": np.mean(mean[truth == 0] ** 2),
        "true positives": flagged[truth != 0].mean(),
        "false positives": flagged[truth == 0].mean(),
        "coverage": np.mean((lower <= truth) & (truth <= upper)),
        "FDP at 5%": found[truth == 0].sum() / max(found.sum(), 1),
    }


def mixing(draws):
    rhat, ess, _ = chain_statistics(draws)
    return {"R-hat, 99%": np.quantile(rhat, 0.99), "ESS, 5%": np.quantile(ess, 0.05)}


def one_chain(model, study, lengths, **options):
    warmup, samples = lengths
    return model.fit(
        study, num_chains=1, num_warmup=warmup, num_samples=samples, progress=False, **options
    )


def table(arguments):
    design, formula, noise, lengths, paper = TABLES[arguments.part]
    for level in arguments.noise or paper:
        rows = []
        for components, published in zip((1, 3, 5), paper[level], strict=True):
            if components not in arguments.components:
                continue
            scores = []
            for seed in range(arguments.replicates):
                study, truth = design(seed=seed, **{noise: level})
                idata = one_chain(ir.PING(formula, components=components), study, lengths)
                slopes = truth["coef"].drop_sel(term="Intercept", errors="ignore").values
                scores.append(accuracy(idata, slopes))
            means = {name: np.mean([score[name] for score in scores]) for name in scores[0]}
            rows.append({noise: level, "q": components, "paper's MSE": published} | means)
        print_table(rows)


def reference(arguments):
    case, rows = np.load(SHARED / "reference" / "ping_image_on_scalar.npz"), []
    for margin in (0, 1):
        mask = np.pad(np.ones((20 - 2 * margin,) * 3, bool), margin)
        study = ir.Study(
            {"image": case["images"][:, mask]}, {"time": case["time"]}, ir.Domain.grid(mask)
        )
        idata, _, cpu = clocked(one_chain, ir.PING("image ~ time"), study, (40, arguments.draws))
        scores = accuracy(idata, case["truth"][mask][None])
        rows.append({"voxels": mask.sum()} | scores | {"CPU s": cpu})
    print_table(rows)


def versus_r(arguments):
    if not has_r_package("PINGreg"):
        print("Skipped: the R package PINGreg is not installed.")
        return
    case = np.load(SHARED / "reference" / "ping_scalar_on_image.npz")
    images, truth = case["images"].reshape(100, -1), case["truth"].ravel()
    study = ir.Study({"image": case["images"]}, {"outcome": case["outcome"]})

    def row(name, draws, wall, cpu):
        scores = {"fit": name, "MSE": np.mean((draws.mean(axis=(0, 1)) - truth) ** 2)}
        scores |= mixing(draws) | {"wall s": wall, "CPU s": cpu}
        return scores | {"ESS a CPU s": scores["ESS, 5%"] / cpu}

    idata, *seconds = clocked(ir.PING("outcome ~ image").fit, study, progress=False)
    rows = [row("imagereg, compiling", group(idata, "posterior")["coef"].values[:, :, 0], *seconds)]
    r = run_r("ping", outcome=case["outcome"], images=images, side=20, sweeps=arguments.sweeps)
    # A quarter is discarded, as in the default fit.
    rows.append(row("PINGreg", r["draws"][None, arguments.sweeps // 4 :], *r["seconds"]))
    print_table(rows)


def brain(arguments):
    import jax
    from nilearn.datasets import load_mni152_brain_mask

    template = np.asarray(load_mni152_brain_mask(resolution=2).dataobj) > 0
    domain = ir.Domain.grid(template[4:95, 4:113, :91], np.diag([2.0, 2, 2, 1]))
    rng, visits = np.random.default_rng(0), np.linspace(-1, 1, 12)
    centres = domain.coords[rng.choice(domain.size, 10)]
    slope = sum(np.exp(-np.square(domain.coords - c).sum(axis=1) / 50) for c in centres)
    noise = 0.3 * smooth_noise(rng, 12, domain, 1.5) + 0.1 * smooth_noise(rng, 12, domain, 0)
    study = ir.Study({"image": np.outer(visits, slope) + noise}, {"time": visits}, domain)
    model, rows = ir.PING("image ~ time"), []
    with precision("float64"):
        sampler, data, _ = model._sampler(model._prepare(study))
        data, keys = to_device(data), chain_keys(0, arguments.chains)
        start = jax.vmap(lambda key, data: initial_state(sampler, key, data), (0, None))
        states = jax.jit(start)(keys, data)
        for sweep in range(arguments.replicates):
            (states, output), wall, cpu = clocked(
                lambda *given: jax.block_until_ready(run_chunk(*given)),
                *(sampler, 1, keys, states, data, sweep, 1, 100),
            )
            rows.append(
                {"sweep": sweep + 1, "wall s": wall, "CPU s": cpu, "peak GB": peak_gb()}
                | {name: int(output.stats[name].max()) for name in output.stats if "solver" in name}
                | {"MSE": np.mean((np.asarray(output.draws["coef"])[0, :, 1] - slope) ** 2)}
            )
    print(domain, f"least squares' MSE: {np.mean((visits @ noise / (visits @ visits)) ** 2):.3g}")
    print_table(rows)


def emotion(arguments):
    model = ir.PING("contrast ~ Y_Reappraisal_Success")
    idata, wall, cpu = clocked(model.fit, cohorts.emotion())
    if arguments.out:
        ir.save(idata, arguments.out)
    slope = group(idata, "posterior")["coef"].values[:, :, 1, ::10]
    found = int(ir.discoveries(idata)[1].sum())
    times = {"wall s": wall, "CPU s": cpu, "peak GB": peak_gb()}
    print_table([times | mixing(slope) | {"discoveries": found}])
    print(idata.attrs["details"], json.loads(idata.attrs["convergence"])["problems"])


def null(arguments):
    """The emotion cohort's middle slice, with its covariate permuted."""
    study, rows = cohorts.emotion(), []
    middle = np.argwhere(study.domain.mask)[:, 2] == 15
    for seed in range(arguments.replicates):
        permuted = np.random.default_rng(seed).permutation(study.table["Y_Reappraisal_Success"])
        images = {"contrast": study.images["contrast"][:, middle]}
        part = ir.Study(images, {"x": permuted}, study.domain.restrict(middle))
        summary = ir.maps(one_chain(ir.PING("contrast ~ x"), part, (40, 60))).sel(term="x")
        flagged = float(((summary["lower"] > 0) | (summary["upper"] < 0)).mean())
        found = int((summary["q_value"] <= 0.05).sum())
        rows.append({"seed": seed, "intervals without 0": flagged, "discoveries": found})
    print_table(rows)


PARTS = dict.fromkeys(TABLES, table) | {
    "reference": reference,
    "versus-r": versus_r,
    "brain": brain,
    "emotion": emotion,
    "null": null,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=PARTS)
    parser.add_argument("--replicates", type=int, default=10, help="for brain, sweeps")
    parser.add_argument("--noise", type=float, nargs="*", help="some of a table's noise levels")
    parser.add_argument("--components", type=int, nargs="*", default=[1, 3, 5], choices=[1, 3, 5])
    parser.add_argument("--draws", type=int, default=260, help="for reference")
    parser.add_argument("--sweeps", type=int, default=1000, help="of the R package")
    parser.add_argument("--chains", type=int, default=1, help="for brain")
    parser.add_argument("--out", help="where emotion saves its fit")
    parsed = parser.parse_args()
    warnings.simplefilter("ignore", ir.ImageregWarning)
    PARTS[parsed.part](parsed)
