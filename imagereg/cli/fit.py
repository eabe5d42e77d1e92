"""`imagereg fit`."""

import json
from argparse import Namespace
from typing import Any

from imagereg.data.load import load_study
from imagereg.inference.checkpoint import checkpoint_path
from imagereg.models.registry import build_model
from imagereg.results.container import Result, group, json_attr
from imagereg.results.diagnostics import describe_convergence
from imagereg.results.export import each_map
from imagereg.results.selection import discoveries
from imagereg.results.sets import has_sets, set_table
from imagereg.runtime.messages import InputError, require_between
from imagereg.runtime.parallel import connected
from imagereg.runtime.resources import WriteError
from imagereg.workflow.answers import Answers
from imagereg.workflow.output import OUTPUTS, claim_folder, write_fit, write_views
from imagereg.workflow.preflight import checked_fit, preflight
from imagereg.workflow.questions import Questions

_SPACE_FLAGS = ("mask", "coords", "names", "voxel_size", "fwhm", "min_nonzero", "min_coverage")
_FIT_FLAGS = ("method", "seed", "num_chains", "num_warmup", "num_samples", "dtype", "checkpoint")


def run(options: Namespace) -> Result:
    """Check, load, fit and write."""
    require_between("--fdr", options.fdr, 0, 1)
    if options.names and not options.coords and "atlas" in options:
        options.atlas_names, options.names = options.names, None
    questions = questions_of(options)
    given = [(name, _literal(value)) for name, value in options.option]
    given += [(k, getattr(options, k)) for k in ("controls", "formula") if getattr(options, k)]
    model = build_model(options.model, {"formula": ""} | as_dict(given, "The command"))
    if not options.image:
        raise InputError("Give at least one --image NAME=GLOB.")
    data = data_arguments(options)
    data |= {name: getattr(options, name) for name in (*_SPACE_FLAGS, "store")}
    preflight(model, options.method, data)
    fit = {name: getattr(options, name) for name in (*_FIT_FLAGS, "adjust")}
    with claim_folder(options.out, OUTPUTS, options.overwrite) as claim:
        checkpoint_path(options.checkpoint)
        study = load_study(**data)
        with connected(options.scheduler) as client:
            idata = checked_fit(model, study, fit | {"client": client}, questions, options.out)
        write_fit(idata, claim)
        try:
            answers = Answers(idata, questions, options.fdr)
            write_views(idata, claim, options.fdr, answers)
        except (WriteError, InputError) as error:
            remedy = "The fit is saved, and `imagereg report` makes the rest from it."
            kind = InputError if isinstance(error, InputError) else OSError
            raise kind(f"{error} {remedy}") from error
    _print_summary(idata, options.fdr, questions.sign)
    print_answers(answers)
    print(f"Wrote fit.nc, maps/ and {options.out / 'report.html'}")
    return idata


def data_arguments(options: Namespace) -> dict[str, Any]:
    """The arguments of `load_study` that all commands share."""
    return {
        "table": options.table,
        "images": as_dict(options.image, "--image"),
        "mesh": options.mesh[0] if options.mesh and len(options.mesh) == 1 else options.mesh,
        "id_column": options.id_column,
        "match": options.match,
        "replace": as_dict(options.replace, "--replace"),
        "decimal": options.decimal,
        "encoding": options.encoding,
        "sheet": options.sheet,
    }


def questions_of(options: Namespace) -> Questions:
    given = {k: v for k, v in vars(options).items() if k in vars(Questions())}
    # In `fit`, --names are those of --coords.
    given["names"] = getattr(options, "atlas_names", None)
    return Questions(**given)


def print_answers(answers: Answers) -> None:
    for caption, table in answers.tables.items():
        print(f"{caption}:\n{table.to_string(index=False, na_rep='')}")


def as_dict(pairs: list[tuple[str, Any]], flag: str) -> dict[str, Any]:
    names = [name for name, _ in pairs]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"{flag} names {repeated[0]!r} twice.")
    return dict(pairs)


def _literal(text: str) -> Any:
    try:
        return json.loads({"True": "true", "False": "false", "None": "null"}.get(text, text))
    except (ValueError, RecursionError):
        return text


def _print_summary(idata: Result, fdr: float, sign: int | None) -> None:
    summary, subjects = group(idata, "maps"), group(idata, "observed_data").sizes["subject"]
    print(
        f"Fitted {idata.attrs['model']} to {subjects:,} subjects "
        f"at {summary.sizes['location']:,} locations."
    )
    print(describe_convergence(idata))
    if "q_value" in summary:
        for which, found in each_map(discoveries(idata, fdr, sign=sign)):
            subgroup = f", group {which['group']}" if "group" in which else ""
            print(f"  {which['term']}{subgroup}: {found.sum():,} discoveries at FDR {fdr:g}")
        for term, p_value in json_attr(idata, "details").get("map_p_value", {}).items():
            print(f"  {term}: whole-map p = {p_value:.3g}")
    if has_sets(idata):
        sets = set_table(idata)
        table = sets.to_string(index=False, float_format="{:.3g}".format)
        print(f"95% credible sets:\n{table}" if len(sets) else "No 95% credible set.")
