"""The answers to a fit's questions: for its folder, its report and a paper."""

from collections.abc import Iterator
from dataclasses import fields
from itertools import chain
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from imagereg.models.dispatch import report_with
from imagereg.results.container import Result, json_attr
from imagereg.results.contrasts import contrast, joint_test
from imagereg.results.curves import course
from imagereg.results.export import each_map, write_table
from imagereg.results.findings import Finding, unit_of
from imagereg.results.geometry import domain_of
from imagereg.results.maps import EFFECTS, STORED_PROB, maps
from imagereg.results.regions import region_table
from imagereg.results.report import Contents, Report
from imagereg.results.selection import discoveries
from imagereg.results.sets import has_sets, set_table
from imagereg.runtime.messages import count, require_between, require_choice
from imagereg.runtime.resources import PathLike, replacing, short_names, write_text
from imagereg.workflow.questions import Questions

_STATISTICS = {"max": "the largest statistic", "tfce": "threshold-free cluster enhancement"}


def report(
    idata: Result, path: PathLike | None = None, *, fdr: float = 0.05, **questions: Any
) -> Report:
    """One self-contained HTML page, written to `path` if given. It also shows in a notebook.

    Args:
        idata: A result.
        path: The file to write.
        fdr: The false discovery rate of the discoveries shown.
        questions: The keys of a job's [results]. They are `fwer`, `statistic`, `resamples` and
            `sign` of `discoveries`; `atlas`, `names`, `peaks`, `connectivity` and `min_size` of
            `clusters`; `exceeds` and `standardised` of `maps`; `view`, `threshold`, `cuts`, `vmax`
            and `cmap` of `plot_map`; and lists of `contrasts`, `joint_tests` and `curves`, with
            the curves' `by`.

    Returns:
        The page. Its `html`, its `methods` with their references, and their `bibtex` are text.

    Example:
        >>> import imagereg as ir
        >>> study, _ = ir.simulate.stcar_image_on_scalar(60, shape=(8, 8), noise_variance=0.2)
        >>> idata = ir.MassUnivariate("image ~ exposure").fit(study)
        >>> ir.report(idata, sign=1).methods[:29]
        'We fitted the image-on-scalar'
    """
    require_between("fdr", fdr, 0, 1)
    for name in questions:
        require_choice("argument", name, (k.name for k in fields(Questions) if k.name != "paper"))
    page = Answers(idata, Questions(**questions), fdr).report()
    if path is not None:
        page.save(Path(path))
    return page


class Answers:
    """Whatever is asked of a fit's terms is asked of its contrasts too.

    Attributes:
        summary: `maps` with a term for each question, and NaN where a statistic is not its.
        tables: Counts of discoveries, by caption.
    """

    def __init__(self, idata: Result, questions: Questions, fdr: float) -> None:
        self._idata, self.questions, self._fdr = idata, questions, fdr
        self._finder = questions.cluster_finder(domain_of(idata))
        self._atlas = self._finder.atlas
        self._courses = {
            column: course(idata, column, questions.by, self._atlas, None, STORED_PROB)
            for column in questions.curves
        }
        texts = dict.fromkeys(text.strip() for text in questions.contrasts)
        results = [idata, *(contrast(idata, text) for text in texts)]
        self._joint = {
            term: joint_test(idata, term, **questions.resampling)
            for term in dict.fromkeys(questions.joint_tests)
        }
        parts, rows, self._findings = [], [], list[Finding]()
        for own in results:
            parts.append(summary := self._summary(own))
            rows += self._counts(own, summary)
            self._findings += self._found_in(own, summary)
        tested = questions.given().keys() & {"contrasts", "joint_tests", "fwer", "exceeds", "sign"}
        self.tables = {"Contrasts and tests": pd.DataFrame(rows)} if tested else {}
        rows = []
        for term, test in self._joint.items():
            test["discoveries"] = test["q_value"] <= fdr
            parts.append(test.rename({k: f"joint_{k}" for k in test}).expand_dims(term=[term]))
            counts = {label: int(test[name].sum()) for name, label in self._labels(test).items()}
            rows.append({"term": term, "columns": len(test.attrs["columns"])} | counts)
        self.tables |= {"Joint tests": pd.DataFrame(rows)} if rows else {}
        self.summary = _together(parts)

    def report(self) -> Report:
        """The page."""
        figures = {caption: figure for _, caption, figure in self._further_figures()}
        sentences = [self._joint_sentence(term, test) for term, test in self._joint.items()]
        contents = Contents(
            self._findings, sentences, self.tables | figures, self._methods(), self._fdr
        )
        return report_with(self._idata, contents)

    def write_for_paper(self, folder: Path, page: Report) -> list[Path]:
        """Write the tables, the figures, the methods and the references."""
        import matplotlib.pyplot as plt

        paths, findings = [], [own for own in self._findings if not own.is_aside]
        tables = {
            "clusters": pd.concat(own.clusters for own in findings),
            "credible_sets": pd.concat(own.sets for own in findings),
            "regions": pd.concat(own.regions for own in findings),
        } | {f"curves_{k}": v.curves.to_dataframe().reset_index() for k, v in self._courses.items()}
        for stem, table in zip(short_names(list(tables)), tables.values(), strict=True):
            if len(table.columns):
                write_table(table, path := folder / f"{stem}.tsv")
                paths.append(path)
        for name, text in {"methods.txt": page.methods, "references.bib": page.bibtex}.items():
            write_text(folder / name, text)
            paths.append(folder / name)
        further = {stem: figure for stem, _, figure in self._further_figures()}
        stems = ["_".join(map(str, own.which.values())) for own in findings] + list(further)
        figures = chain((own.figure() for own in findings), further.values())
        for stem, figure in zip(short_names(stems), figures, strict=True):
            paths.append(folder / f"{stem}.{self.questions.paper}")
            with replacing(paths[-1]) as temporary:
                figure.savefig(temporary, format=self.questions.paper, dpi=300)
            plt.close(figure)
        return paths

    @property
    def _chosen(self) -> str:
        """The discoveries that figures, tables and sentences are of."""
        return "discoveries" if self.questions.fwer is None else "familywise_discoveries"

    @property
    def _rate(self) -> str:
        fwer = self.questions.fwer
        return f"FDR {self._fdr:g}" if fwer is None else f"FWER {fwer:g}"

    def _summary(self, idata: Result) -> xr.Dataset:
        asked = self.questions
        summary = maps(idata, exceeds=asked.exceeds, standardised=asked.standardised)
        if asked.standardised:
            summary = summary.rename({name: f"standardised_{name}" for name in EFFECTS})
            summary = summary.assign(maps(idata)[list(EFFECTS)])
        if "q_value" in summary or asked.sign is not None:
            summary["discoveries"] = discoveries(idata, self._fdr, sign=asked.sign)
        if asked.fwer is not None:
            found = discoveries(idata, sign=asked.sign, **asked.resampling)
            summary["familywise_discoveries"] = found
            summary = summary.reset_coords("familywise_p_value")
        return summary

    def _found_in(self, idata: Result, summary: xr.Dataset) -> list[Finding]:
        asked, found, regions = self.questions, summary.get(self._chosen), None
        if found is not None and "familywise_p_value" in summary:
            found = found.assign_coords(familywise_p_value=summary["familywise_p_value"])
        if found is not None and self._atlas is not None:
            regions = region_table(idata, found, self._atlas, STORED_PROB, asked.standardised)
        rule = "one-sided " * (asked.sign is not None) + self._rate
        means = summary["standardised_mean" if asked.standardised else "mean"]
        findings = []
        for which, mean in each_map(means):
            chosen = None if found is None else found.sel(which).values
            findings.append(Finding(idata, which, mean, chosen, rule, asked.style))
        if found is not None:
            terms = list(dict.fromkeys(own.term for own in findings if not own.is_aside))
            clusters = self._finder.table(
                idata, found.sel(term=terms), asked.sign, asked.standardised
            )
            for own in findings:
                own.clusters = _rows_of(clusters, own.which)
                own.regions = own.regions if regions is None else _rows_of(regions, own.which)
        for own in findings if has_sets(idata) else ():
            own.sets = _rows_of(set_table(idata, regions=self._finder.regions), own.which)
        return findings

    def _labels(self, summary: xr.Dataset) -> dict[str, str]:
        """The headings of the counts of each kind of discovery that it has."""
        labels = {"discoveries": f"discoveries at FDR {self._fdr:g}"}
        labels["familywise_discoveries"] = f"at {self._rate} ({self.questions.statistic})"
        return {name: label for name, label in labels.items() if name in summary}

    def _counts(self, idata: Result, summary: xr.Dataset) -> list[dict[str, Any]]:
        counted = {label: summary[name] for name, label in self._labels(summary).items()}
        if (size := self.questions.exceeds) is not None:
            counted[f"95% sure to exceed {size:g}"] = summary["exceedance"] >= 0.95
        whole = json_attr(idata, "details").get("map_p_value")
        return [
            which
            | ({"whole-map p": whole.get(which["term"])} if whole else {})
            | {label: int(found.sel(which).sum()) for label, found in counted.items()}
            for which, _ in each_map(summary["mean"])
        ]

    def _joint_sentence(self, term: str, test: xr.Dataset) -> str:
        domain, number = domain_of(self._idata), int(test[self._chosen].sum())
        return (
            f"In a joint test, {term} is associated with {self._idata.attrs['outcome']} at "
            f"{f'{number:,}' if number else 'none'} of {domain.size:,} {unit_of(domain)} "
            f"({self._rate})."
        )

    def _further_figures(self) -> Iterator[tuple[str, str, Any]]:
        """The stem of a file's name, the caption and the figure, for each curve and joint test."""
        from imagereg.results.curve_plots import draw_course
        from imagereg.results.plots import plot_map

        outcome, style = self._idata.attrs["outcome"], self.questions.style
        for column, found in self._courses.items():
            caption = f"The mean of {outcome} along {column}, with its 95% band and adjusted values"
            yield f"curves_{column}", caption, draw_course(found, outcome)
        for term, test in self._joint.items():
            options = {"view": style["view"], "cuts": style["cuts"], "outline": test[self._chosen]}
            figure = plot_map(self._idata, test["statistic"].values, "statistic", **options)
            yield f"joint_{term}", f"Joint test of {term}: F", figure

    def _methods(self) -> str:
        asked, sentences = self.questions, []
        tested = [own for own in self._findings if own.found is not None and not own.is_aside]
        if tested and asked.fwer is None:
            sentences.append(f"The false discovery rate was set to {self._fdr:g} in each map.")
        if asked.fwer is not None:
            sentences.append(
                "The discoveries that are reported came instead from least squares at each "
                f"location, at a familywise error rate of {asked.fwer:g} in each map, by "
                f"{_STATISTICS[asked.statistic]} in {count(asked.resamples, 'resample')}."
            )
        if asked.sign is not None:
            side = "positive" if asked.sign > 0 else "negative"
            sentences.append(f"Each map's tests were made one-sided, for a {side} effect.")
        if self._joint:
            sentences.append(
                f"The columns of {' and of '.join(self._joint)} were tested together, by an F test "
                "at each location."
            )
        if asked.standardised:
            sentences.append(
                "Effects are in sds of the noise at each location, and per sd of a continuous term."
            )
        if any(len(own.clusters) for own in tested):
            sentences.append(self._finder.describe())
        if any(own.clusters["true_share"].notna().any() for own in tested):
            sentences.append(
                "The share of each cluster that has a real effect was bounded below, with 95% "
                "confidence, by all-resolutions inference on least squares' p-values."
            )
        if self._courses:
            sentences.append(
                "Curves are the location-wise fits averaged over locations and over the subjects' "
                "other terms, with pointwise 95% bands."
            )
        return " ".join(sentences)


def _rows_of(table: pd.DataFrame, which: dict[str, Any]) -> pd.DataFrame:
    return table[(table[list(which)] == pd.Series(which)).all(axis=1)]


def _together(parts: list[xr.Dataset]) -> xr.Dataset:
    whole = parts[0]
    terms = list(dict.fromkeys(term for part in parts for term in part["term"].values.tolist()))
    if len(parts) > 1:
        whole = whole.reindex(term=terms)
    for part in parts[1:]:
        for name, values in part.reindex(term=terms).data_vars.items():
            whole[name] = whole[name].fillna(values) if name in whole else values
    return whole
