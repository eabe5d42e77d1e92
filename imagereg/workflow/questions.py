"""What a command or a job asks of a fit beyond its maps, and the answers for its folder."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pandas as pd
import xarray as xr

from imagereg.data.formula.combinations import parse_contrast, term_columns
from imagereg.data.formula.regression import Regression
from imagereg.results.container import Result, group, json_attr
from imagereg.results.contrasts import contrast, joint_test
from imagereg.results.export import each_map
from imagereg.results.maps import maps
from imagereg.results.selection import RESAMPLES, check_familywise, discoveries
from imagereg.runtime.messages import InputError, require_between


@dataclass(frozen=True)
class Questions:
    """The fields are the flags of `fit` and `report`, and the keys of a job's [results]."""

    contrasts: list[str] = field(default_factory=list)
    joint_tests: list[str] = field(default_factory=list)
    fwer: float | None = None
    statistic: str = "max"
    resamples: int = RESAMPLES
    exceeds: float | None = None

    def __post_init__(self) -> None:
        check_familywise(self.fwer, self.statistic, self.resamples)
        if self.exceeds is not None:
            require_between("exceeds", self.exceeds, 0, closed=True)

    def given(self) -> dict[str, Any]:
        """Those that are not at their defaults."""
        defaults = vars(Questions())
        return {name: value for name, value in vars(self).items() if value != defaults[name]}

    def check(self, regression: Regression) -> None:
        """Refuse a misspelt term before the fit takes its time."""
        terms = regression.predictor_names
        if regression.kind != "scalar-on-image":
            terms = regression.design.names + terms
        elif self.joint_tests or self.fwer is not None:
            raise InputError("Joint tests and familywise control need an image outcome.")
        for expression in self.contrasts:
            parse_contrast(expression, terms)
        for term in self.joint_tests:
            term_columns(term, terms + regression.controls.names)


class Answers(NamedTuple):
    """`summary` is `maps` with a term for each question, and NaN where a statistic is not its."""

    summary: xr.Dataset
    tables: dict[str, pd.DataFrame]  # by caption
    pictures: dict[str, tuple[Result, Any]]  # by caption, the arguments of `plot_map`

    def figures_and_tables(self, fdr: float) -> dict[str, Any]:
        """For the report."""
        from imagereg.results.plots import plot_map

        figures = {}
        for caption, (idata, term) in self.pictures.items():
            summary = group(idata, "maps")
            for subgroup in summary["group"].values.tolist() if "group" in summary.dims else [None]:
                title = caption if subgroup is None else f"{caption}, group {subgroup}"
                figures[title] = plot_map(idata, term, group=subgroup, fdr=fdr)
        return self.tables | figures


def answer(idata: Result, questions: Questions, fdr: float) -> Answers:
    """Familywise control and `exceeds` apply to the fit's terms and to the contrasts."""
    contrasts = {text.strip(): contrast(idata, text) for text in questions.contrasts}
    pictures: dict[str, tuple[Result, Any]] = {
        f"Contrast {name}": (own, name) for name, own in contrasts.items()
    }
    parts, rows = [], []
    for own in (idata, *contrasts.values()):
        parts.append(summary := _summary(own, questions, fdr))
        rows += _counts(own, summary, questions, fdr)
        if questions.fwer is not None:
            for which, found in each_map(summary["familywise_discoveries"]):
                if found.any() and which["term"] != "Intercept":
                    caption = f"{which['term']}, where it passes familywise control"
                    pictures[caption] = (own, summary["mean"].sel(which).values * found)
    tables = {"Contrasts and tests": pd.DataFrame(rows)} if questions.given() else {}
    rows = []
    for term in dict.fromkeys(questions.joint_tests):
        test = joint_test(idata, term)
        test["discoveries"] = test["q_value"] <= fdr
        parts.append(test.rename({k: f"joint_{k}" for k in test}).expand_dims(term=[term]))
        number, columns = int(test["discoveries"].sum()), len(test.attrs["columns"])
        rows.append({"term": term, "columns": columns, f"discoveries at FDR {fdr:g}": number})
        pictures[f"Joint test of {term}: F"] = (idata, test["statistic"].values)
    tables |= {"Joint tests": pd.DataFrame(rows)} if rows else {}
    return Answers(_together(parts), tables, pictures)


def _summary(idata: Result, questions: Questions, fdr: float) -> xr.Dataset:
    summary = maps(idata, exceeds=questions.exceeds)
    if "q_value" in summary:
        summary["discoveries"] = discoveries(idata, fdr)
    if questions.fwer is not None:
        found = discoveries(
            idata, fwer=questions.fwer, statistic=questions.statistic, resamples=questions.resamples
        )
        summary["familywise_discoveries"] = found
        summary = summary.reset_coords("familywise_p_value")
    return summary


def _counts(
    idata: Result, summary: xr.Dataset, questions: Questions, fdr: float
) -> list[dict[str, Any]]:
    counted = {}
    if "discoveries" in summary:
        counted[f"discoveries at FDR {fdr:g}"] = summary["discoveries"]
    if questions.fwer is not None:
        label = f"at FWER {questions.fwer:g} ({questions.statistic})"
        counted[label] = summary["familywise_discoveries"]
    if questions.exceeds is not None:
        counted[f"95% sure to exceed {questions.exceeds:g}"] = summary["exceedance"] >= 0.95
    whole = json_attr(idata, "details").get("map_p_value")
    return [
        which
        | ({"whole-map p": whole.get(which["term"])} if whole else {})
        | {label: int(found.sel(which).sum()) for label, found in counted.items()}
        for which, _ in each_map(summary["mean"])
    ]


def _together(parts: list[xr.Dataset]) -> xr.Dataset:
    whole = parts[0]
    terms = list(dict.fromkeys(term for part in parts for term in part["term"].values.tolist()))
    if len(parts) > 1:
        whole = whole.reindex(term=terms)
    for part in parts[1:]:
        for name, values in part.reindex(term=terms).data_vars.items():
            whole[name] = whole[name].fillna(values) if name in whole else values
    return whole
