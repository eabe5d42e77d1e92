"""PING: the paper's tables, the reference case, and whole brains."""

import json

import numpy as np

import imagereg as ir
from benchmarks import cohorts
from benchmarks.common import SHARED, main, memory_gb, print_table, timed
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


def table1(replicates):
    """Image-on-scalar."""
    print_table(_table(*TABLES["table1"], replicates))


def table2(replicates):
    """Image-on-image."""
    print_table(_table(*TABLES["table2"], replicates))


def table3(replicates):
    """Scalar-on-image."""
    print_table(_table(*TABLES["table3"], replicates))


def _table(design, formula, noise, lengths, paper, replicates):
    for level, published in paper.items():
        for components, theirs in zip((1, 3, 5), published, strict=True):
            scores = []
            for seed in range(replicates):
                study, truth = design(seed=seed, **{noise: level})
                idata = one_chain(ir.PING(formula, components=components), study, lengths)
                slopes = truth["coef"].drop_sel(term="Intercept", errors="ignore").values
                scores.append(accuracy(idata, slopes))
            means = {name: np.mean([score[name] for score in scores]) for name in scores[0]}
            yield {noise: level, "q": components, "paper's MSE": theirs} | means


def reference(replicates):
    """The image-on-scalar reference file with default options, whole and in the 18³ mask."""
    case = np.load(SHARED / "reference" / "ping_image_on_scalar.npz")

    def row(margin):
        mask = np.pad(np.ones((20 - 2 * margin,) * 3, bool), margin)
        study = ir.Study(
            {"image": case["images"][:, mask]}, {"time": case["time"]}, ir.Domain.grid(mask)
        )
        idata, seconds = timed(ir.PING("image ~ time").fit, study, progress=False)
        scores = accuracy(idata, case["truth"][mask][None])
        scores |= mixing(group(idata, "posterior")["coef"].values[:, :, 1])
        return {"voxels": mask.sum()} | scores | {"seconds": seconds}

    print_table(row(margin) for margin in (0, 1))


def brain(replicates):
    """Twelve images of 91×109×91, for as many sweeps of one chain as there are replicates."""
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
        data, keys = to_device(data), chain_keys(0, 1)
        start = jax.vmap(lambda key, data: initial_state(sampler, key, data), (0, None))
        states = jax.jit(start)(keys, data)
        for sweep in range(replicates):
            (states, output), seconds = timed(
                lambda *given: jax.block_until_ready(run_chunk(*given)),
                *(sampler, 1, keys, states, data, sweep, 1, 100),
            )
            rows.append(
                {"sweep": sweep + 1, "seconds": seconds, "peak GB": memory_gb()}
                | {name: int(output.stats[name].max()) for name in output.stats if "solver" in name}
                | {"MSE": np.mean((np.asarray(output.draws["coef"])[0, :, 1] - slope) ** 2)}
            )
    print(domain, f"least squares' MSE: {np.mean((visits @ noise / (visits @ visits)) ** 2):.3g}")
    print_table(rows)


def emotion(replicates):
    """The emotion cohort, with default options."""
    model = ir.PING("contrast ~ Y_Reappraisal_Success")
    idata, seconds = timed(model.fit, cohorts.emotion())
    slope = group(idata, "posterior")["coef"].values[:, :, 1, ::10]
    found = int(ir.discoveries(idata)[1].sum())
    times = {"seconds": seconds, "peak GB": memory_gb()}
    print_table([times | mixing(slope) | {"discoveries": found}])
    print(model._exhibits(idata)["Hyperparameters"])
    print(idata.attrs["details"], json.loads(idata.attrs["convergence"])["problems"])


def null(replicates):
    """The emotion cohort's middle slice, with its covariate permuted."""
    study, rows = cohorts.emotion(), []
    middle = np.argwhere(study.domain.mask)[:, 2] == 15
    for seed in range(replicates):
        permuted = np.random.default_rng(seed).permutation(study.table["Y_Reappraisal_Success"])
        images = {"contrast": study.images["contrast"][:, middle]}
        part = ir.Study(images, {"x": permuted}, study.domain.restrict(middle))
        summary = ir.maps(one_chain(ir.PING("contrast ~ x"), part, (40, 60))).sel(term="x")
        flagged = float(((summary["lower"] > 0) | (summary["upper"] < 0)).mean())
        found = int((summary["q_value"] <= 0.05).sum())
        rows.append({"seed": seed, "intervals without 0": flagged, "discoveries": found})
    print_table(rows)


if __name__ == "__main__":
    main([table1, table2, table3, reference, brain, emotion, null], replicates=10)
