"""The commands and their flags."""

import argparse
from pathlib import Path
from typing import Any

from imagereg import __version__
from imagereg.models.registry import MODELS


class _Once(argparse.Action):
    """Stores a flag's value, and refuses a second one, which argparse would put in its place."""

    def __call__(self, parser: Any, namespace: Any, value: Any, flag: str | None = None) -> None:
        if (earlier := vars(namespace).setdefault(f"_first_{self.dest}", value)) != value:
            parser.error(f"{flag} takes one value, and is given twice: {earlier} and {value}.")
        setattr(namespace, self.dest, value)


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="imagereg", description="Regression with images, above all brain images."
    )
    parser.add_argument("--version", action="version", version=f"imagereg {__version__}")
    parser.set_defaults(device=None, scheduler=None)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        # Abbreviations would stop working whenever a flag is added.
        own = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        own.register("action", None, _Once)
        return own

    fit = command("fit", "Fit a model to a table and its images.")
    fit.add_argument("model", metavar="MODEL", help=", ".join(name.lower() for name in MODELS))
    fit.add_argument("formula", metavar="FORMULA", help='such as "score ~ lesion + age"')
    data = _add_data(fit)
    _add_files(data, "--mask", "non-zero where to analyse")
    _add_files(data, "--coords", "the centroids or the atlas of parcels")
    data.add_argument("--names", metavar="FILE", help="names for the rows or labels of --coords")
    data.add_argument("--fwhm", type=float, metavar="MM", help="smooth within the mask or mesh")
    data.add_argument("--voxel-size", type=float, metavar="MM", help="average into larger voxels")
    data.add_argument(
        "--min-nonzero",
        type=int,
        metavar="N",
        help="keep locations that are non-zero in N subjects",
    )
    data.add_argument(
        "--min-coverage",
        type=float,
        default=1.0,
        metavar="SHARE",
        help="keep locations that this share of the subjects have (1)",
    )
    data.add_argument(
        "--store",
        type=Path,
        metavar="DIR",
        help="read the files once into a Zarr store, and fit from it",
    )
    model = fit.add_argument_group("model")
    model.add_argument("--controls", metavar="TERMS", help="terms that are only adjusted for")
    _add_pairs(model, "--option", "NAME=VALUE", "a model option, such as family=bernoulli")
    model.add_argument("--method", help="the algorithm; each model has a default")
    model.add_argument("--seed", type=int, default=0)
    model.add_argument(
        "--no-adjust", dest="adjust", action="store_false", help="keep the posterior as it is"
    )
    model.add_argument(
        "--scheduler", metavar="ADDRESS", help="read the blocks on this Dask cluster"
    )
    model.add_argument("--num-chains", type=int, metavar="N", help="for MCMC (4)")
    model.add_argument("--num-warmup", type=int, metavar="N")
    model.add_argument("--num-samples", type=int, metavar="N")
    model.add_argument("--dtype", choices=["float32", "float64"])
    model.add_argument(
        "--checkpoint", metavar="FILE", help="where a fit keeps its state, to resume"
    )
    _add_device(model)
    _add_questions(fit)
    _add_output(fit, "gets fit.nc, report.html and maps/", fdr=True)

    run = command("run", "Run a job file. A rerun resumes, and skips what is finished.")
    run.add_argument("job", type=Path, metavar="JOB.toml")
    run.add_argument("--out", type=Path, metavar="DIR", help="in place of the job's own folder")
    run.add_argument(
        "--overwrite", action="store_true", help="replace results of other data or options"
    )
    run.add_argument("--scheduler", metavar="ADDRESS", help="run the tasks on this Dask cluster")
    run.add_argument("--task", type=int, metavar="K", help="run this task alone, counted from 0")
    run.add_argument("--list", action="store_true", help="check the job, and list its tasks")
    _add_device(run)

    predict = command("predict", "Predict new subjects from a saved fit.")
    _add_saved_fit(predict)
    predict.add_argument("--prob", type=float, default=0.95, help="for the intervals (0.95)")
    _add_data(predict)
    _add_output(predict, "gets predictions.tsv, and images for an image outcome")

    deviations = command("deviations", "Score how far each new subject is from a saved fit.")
    _add_saved_fit(deviations)
    _add_pairs(
        _add_data(deviations), "--reference", "COLUMN=VALUE", "the typical people of new sites"
    )
    _add_output(deviations, "gets deviations.tsv, and images of z and of the centile")

    report = command("report", "Write the report and the maps of a saved fit.")
    _add_saved_fit(report)
    _add_questions(report, "--names")
    _add_output(report, "gets report.html and maps/; or a file that ends in .html", fdr=True)

    fetch = command("fetch", "Download a public cohort once, and check it.")
    fetch.add_argument("name", metavar="COHORT", help="stroke, nspn, lesymap or emotion")
    fetch.add_argument(
        "--folder", type=Path, metavar="DIR", help="where cohorts are kept ($IMAGEREG_DATA)"
    )
    fetch.add_argument("--mirror", metavar="URL", help="an address to use in place of GitHub's")

    demo = command("demo", "Simulate a cohort of brain images, fit it, and score the fit.")
    demo.add_argument("--out", type=Path, default=Path("imagereg-demo"), metavar="DIR")
    return parser


def _add_data(parser: argparse.ArgumentParser) -> Any:
    data = parser.add_argument_group("data")
    data.add_argument(
        "--table",
        action="append",
        required=True,
        metavar="FILE",
        help="CSV, TSV or xlsx; repeatable, to stack the rows of several",
    )
    data.add_argument("--sheet", metavar="NAME", help="the workbook's, if it is not found")
    _add_pairs(
        data,
        "--image",
        "NAME=GLOB",
        "quoted pattern of files or columns, 4-D file, wide table or column of paths",
    )
    _add_files(data, "--mesh", "the surface of surface data")
    data.add_argument("--id-column", metavar="NAME")
    data.add_argument("--match", choices=["id", "order"], default="id", help="how files find rows")
    _add_pairs(data, "--replace", "OLD=NEW", "a table value to replace, such as 89+=89")
    data.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="the table's: . or ,")
    data.add_argument("--encoding", metavar="NAME", help="the table's, such as cp932")
    return data


def _add_files(parser: Any, flag: str, summary: str) -> None:
    parser.add_argument(
        flag, action="append", metavar="FILE", help=f"{summary}; twice for two hemispheres"
    )


def _add_device(parser: Any) -> None:
    parser.add_argument(
        "--device", choices=["cpu", "gpu"], help="by default, a GPU if there is one"
    )


def _add_saved_fit(parser: argparse.ArgumentParser) -> None:
    def file(text: str) -> Path:
        return Path(text, "fit.nc") if Path(text).is_dir() else Path(text)

    parser.add_argument("fit", type=file, metavar="FIT", help="fit.nc, or its folder")
    _add_device(parser)


def _add_questions(parser: argparse.ArgumentParser, *for_names: str) -> None:
    tests = parser.add_argument_group("tests", argument_default=argparse.SUPPRESS)
    _add_list(
        tests, "--contrast", "EXPRESSION", 'such as "group[T.B] - group[T.C]"', dest="contrasts"
    )
    _add_list(
        tests, "--joint-test", "TERM", "an F test of all the term's columns", dest="joint_tests"
    )
    tests.add_argument("--fwer", type=float, help="also find discoveries at this familywise rate")
    tests.add_argument("--statistic", choices=["max", "tfce"], help="for --fwer (max)")
    tests.add_argument("--resamples", type=int, metavar="N", help="for --fwer (999)")
    tests.add_argument(
        "--exceeds", type=float, metavar="SIZE", help="map the probability of a larger effect"
    )
    tests.add_argument("--sign", type=int, choices=[1, -1], help="test this side alone")
    _add_presentation(parser, for_names)


def _add_presentation(parser: argparse.ArgumentParser, for_names: tuple[str, ...]) -> None:
    shown = parser.add_argument_group("tables and figures", argument_default=argparse.SUPPRESS)
    shown.add_argument(
        "--paper",
        nargs="?",
        const="pdf",
        choices=["pdf", "svg", "png"],
        help="add tables, figures (pdf), methods and references to maps/",
    )
    _add_files(shown, "--atlas", "labels that name peaks, and give regions")
    shown.add_argument("--atlas-names", *for_names, metavar="FILE", help="the names of its labels")
    shown.add_argument("--peaks", type=int, metavar="N", help="the most for a cluster (1)")
    shown.add_argument("--connectivity", type=int, metavar="N", help="of voxels: 6, 18 or 26 (18)")
    shown.add_argument("--min-size", type=int, metavar="N", help="of a cluster, in locations (1)")
    shown.add_argument("--standardised", action="store_true", help="effects in sds of the noise")
    _add_list(shown, "--curve", "COLUMN", "the fitted mean along a column", dest="curves")
    shown.add_argument("--by", metavar="COLUMN", help="a curve for each of its levels")
    shown.add_argument("--view", help="slices, coronal, sagittal, ortho or glass")
    shown.add_argument("--cuts", type=float, nargs="+", metavar="MM", help="the slices' places")
    shown.add_argument("--threshold", type=float, metavar="SIZE", help="draw larger values alone")
    shown.add_argument("--vmax", type=float, metavar="SIZE", help="the end of the colour scale")
    shown.add_argument("--cmap", metavar="NAME", help="a Matplotlib colour map")


def _add_output(parser: argparse.ArgumentParser, contents: str, *, fdr: bool = False) -> None:
    output = parser.add_argument_group("output")
    output.add_argument("--out", type=Path, required=True, metavar="DIR", help=contents)
    output.add_argument("--overwrite", action="store_true", help="replace an earlier result")
    if fdr:
        output.add_argument("--fdr", type=float, default=0.05, help="for discoveries (0.05)")


def _add_list(parser: Any, flag: str, form: str, summary: str, **options: Any) -> None:
    parser.add_argument(
        flag, action="append", metavar=form, help=f"{summary}; repeatable", **options
    )


def _add_pairs(parser: Any, flag: str, form: str, summary: str) -> None:
    def pair(text: str) -> tuple[str, str]:
        # A value to replace may itself hold "=", as ">=90" does.
        name, found, value = text.rpartition("=") if flag == "--replace" else text.partition("=")
        if not found or not name:
            raise argparse.ArgumentTypeError(f"expected {form}, and got {text!r}")
        return name, value

    _add_list(parser, flag, form, summary, type=pair, default=[])
