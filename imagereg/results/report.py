"""One self-contained HTML page of what was fitted, what was found, and how far to trust it."""

import base64
import html
import io
import json
from collections import defaultdict
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from imagereg.results.container import Result, group, json_attr
from imagereg.results.diagnostics import describe_convergence
from imagereg.results.factors import factors_of, roles_of
from imagereg.results.findings import Finding, unit_of
from imagereg.results.geometry import domain_of
from imagereg.results.maps import interval
from imagereg.results.references import Cited, cite
from imagereg.results.sets import has_sets
from imagereg.results.study_tables import collinearity_table, number, sample_table, variance_table
from imagereg.runtime.messages import count
from imagereg.runtime.resources import write_text
from imagereg.spatial.domain import Domain

_MOST_MAPS = 16
_MOST_VIEWERS = 4
_MOST_ANSWERS = 4
_MOST_CLUSTERS = 10
_HEADINGS = {
    "true_share": "true share",
    "peak_name": "name",
    "lower": "2.5%",
    "upper": "97.5%",
    "q_value": "q",
    "familywise_p_value": "familywise p",
    "set_locations": "in a credible set",
    "credible_sets": "sets",
}
_CURVED = (
    "{} is a curve, whose columns mean little one by one. To test it and to see it, ask for "
    "joint_tests and curves (--joint-test and --curve)."
)
_SETS = (
    "The 95% credible sets came from a linear sum of single effects, each a smooth patch of "
    "unknown place and width. A set was kept if its effect passed a permutation test and a "
    "sign-flip test, given the other effects."
)


@dataclass(frozen=True, repr=False)
class Report:
    """A page, which shows itself in a notebook, and its methods and references as plain text."""

    html: str
    methods: str = ""
    bibtex: str = ""

    def save(self, path: Path) -> None:
        write_text(path, self.html)

    def _repr_html_(self) -> str:
        frame = 'sandbox="allow-scripts" style="width:100%;height:50em;border:0"'
        return f'<iframe {frame} srcdoc="{html.escape(self.html)}"></iframe>'

    def __repr__(self) -> str:
        return f"Report({len(self.html) / 1e6:.1f} MB of HTML)"


class Contents(NamedTuple):
    """What was asked of a fit."""

    findings: list[Finding]
    sentences: list[str]  # the answers that are of no one map
    figures_and_tables: dict[str, Any]  # by caption
    methods: str
    fdr: float


def render_report(
    idata: Result, contents: Contents, methods: str, citation: str, figures: dict[str, Any]
) -> Report:
    """Fill the page. The last three are the model's own."""
    import jinja2

    from imagereg.results.report_figures import elbo_figure, outlier_figures

    left_out = defaultdict(list)
    excluded = group(idata, "excluded")
    for name, reason in zip(excluded["name"].values, excluded["reason"].values, strict=True):
        left_out[str(reason)].append(str(name))
    details, factors = json_attr(idata, "details"), factors_of(idata)
    # A contrast was asked for by name, so it comes before the fit's own terms.
    findings = sorted(contents.findings, key=lambda own: (own.is_aside, own.idata is idata))
    answered = [own for own in findings[:_MOST_MAPS] if not own.is_aside]
    curved = {k.name for k in factors for own in answered if k.is_curve and k.is_in(own.term)}
    plain = [own for own in answered if not any(k.is_curve and k.is_in(own.term) for k in factors)]
    answers = list(dict.fromkeys(own.sentence(factors) for own in plain))[:_MOST_ANSWERS]
    answers += contents.sentences or [_CURVED.format(name) for name in sorted(curved)]
    sections = [_section(own, k < _MOST_VIEWERS) for k, own in enumerate(findings[:_MOST_MAPS])]
    cited = _methods(idata, methods, contents.methods, citation)
    groupings = [variable.name for variable in roles_of(idata).groupings]
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    template = environment.from_string(
        files(__package__).joinpath("report.html").read_text("utf-8")
    )
    page = template.render(
        attrs=idata.attrs,
        options=json_attr(idata, "options"),
        versions=json_attr(idata, "versions"),
        seconds=json_attr(idata, "timings")["fit_seconds"],
        answers=answers,
        shifts=[text for own in plain if (text := own.global_shift())][:1],
        unsettled=details.get("unsettled", []),
        contradictions=details.get("contradictions", []),
        cautions=details.get("cautions", []),
        checks=details.get("least_squares_check", {}),
        convergence=describe_convergence(idata),
        extent=_extent(idata),
        notes=json_attr(idata, "notes"),
        left_out=left_out,
        sample=_table(sample_table(idata, factors, groupings)),
        references=[own for own in factors if own.levels],
        collinearity=_table(collinearity_table(idata)),
        outliers={name: _figure(own) for name, own in outlier_figures(idata).items()},
        sets=_set_section(idata, findings) if has_sets(idata) else None,
        sections=[section for section in sections if not section["finding"].is_aside],
        intercepts=[section for section in sections if section["finding"].is_aside],
        unshown=len(findings) - len(sections),
        variances=_table(variance_table(idata)),
        scalars=_table(_scalar_table(idata)),
        figures_and_tables={
            caption: {"table": _table(item)}
            if isinstance(item, pd.DataFrame)
            else {"picture": _figure(item)}
            for caption, item in (
                contents.figures_and_tables | figures | elbo_figure(idata)
            ).items()
        },
        fdr=contents.fdr,
        cited=cited,
    )
    return Report(page, "\n\n".join([cited.text, *cited.references]) + "\n", cited.bibtex)


def _extent(idata: Result) -> str:
    """Such as "80 subjects at 29,398 voxels of 4 × 4 × 4 mm"."""
    domain, constant = domain_of(idata), group(idata, "constant_data")
    who = f"{constant.sizes['subject']:,} subjects"
    if "person" in constant:
        people = len(np.unique(constant["person"]))
        who = f"{constant.sizes['subject']:,} observations of {people:,} people"
    text = f"{who} at {domain.size:,} {unit_of(domain)}"
    if domain.affine is not None:
        text += f" of {' × '.join(map(number, domain.spacing))} mm"
    if domain.smoothing is not None:
        text += f", smoothed by {domain.smoothing.fwhm:g} mm (FWHM)"
    return text


def _methods(idata: Result, own: str, asked: str, citation: str) -> Cited:
    options, text = json_attr(idata, "options"), own.strip()
    if adjustments := json.loads(idata.attrs.get("adjustments", "[]")):
        text += f" The posterior was adjusted afterwards by {' and '.join(adjustments)}."
    cited = cite(" ".join(filter(None, [text, asked, _SETS * has_sets(idata)])), citation)
    controls = f", adjusted for {options['controls']}," if options.get("controls") else ""
    opening = (
        f"We fitted the {idata.attrs['kind']} regression {options['formula']}{controls} to "
        f"{_extent(idata)}, with imagereg {json_attr(idata, 'versions')['imagereg']}."
    )
    return cited._replace(text=f"{opening} {cited.text}")


def _section(finding: Finding, may_have_viewer: bool) -> dict[str, Any]:
    from imagereg.results.layers import map_layer
    from imagereg.results.report_figures import pip_figure
    from imagereg.results.volumes import is_volume, slice_viewer

    section = {"finding": finding, "picture": _figure(finding.figure()), "viewer": None}
    if finding.is_aside:
        return section
    domain, clusters, regions = domain_of(finding.idata), finding.clusters, finding.regions
    if is_volume(domain) and may_have_viewer:
        layer = map_layer(finding.idata, finding.mean, "mean", None, None)
        section["viewer"] = slice_viewer(domain, layer.values, layer.colours)
    unshown = ["term", "group", "label", "positive", "negative", "positive_sum", "negative_sum"]
    regions = regions.head(_MOST_CLUSTERS).drop(columns=unshown, errors="ignore")
    sizes = clusters.drop_duplicates("cluster")["locations"] if len(clusters) else pd.Series()
    pip = pip_figure(finding.idata, finding.term)
    return section | {
        "count": count(len(sizes), "cluster"),
        "clustered": sizes.sum(),
        "clusters": _table(_cluster_rows(clusters, domain)) if len(clusters) else None,
        "regions": _table(regions.rename(columns=_HEADINGS)),
        "pip": pip and _figure(pip),
    }


def _cluster_rows(clusters: pd.DataFrame, domain: Domain) -> pd.DataFrame:
    """As a paper has them: a cluster's own figures stand beside its first peak alone."""
    rows = clusters[clusters["cluster"] <= _MOST_CLUSTERS].dropna(axis=1, how="all")
    of_cluster = [k for k in ("cluster", "locations", "volume", "true_share") if k in rows]
    of_peak = ["region", "peak_name", "x", "y", "z", "peak", "lower", "upper", "t", "q_value"]
    of_peak = [k for k in (*of_peak, "familywise_p_value") if k in rows]
    rows = rows[of_cluster + of_peak].astype(object)
    rows.loc[rows["cluster"].duplicated(), of_cluster] = ""
    if domain.kind == "grid" and domain.affine is None:
        return rows.drop(columns="volume").rename(columns=_HEADINGS)
    unit = "mm" + (" ²³"[domain.mask.ndim - 1].strip() if domain.kind == "grid" else "²")
    return rows.rename(columns=_HEADINGS | {"volume": unit})


def _set_section(idata: Result, findings: list[Finding]) -> dict[str, Any]:
    from imagereg.results.report_figures import set_figure

    table = pd.concat(own.sets for own in findings if own.idata is idata)
    pictures = {term: _figure(set_figure(idata, term)) for term in table["term"].unique()}
    return {"table": _table(table), "pictures": pictures}


def _scalar_table(idata: Result) -> pd.DataFrame:
    posterior, rows = group(idata, "posterior"), {}
    if "scalar_coef" in posterior:
        for name in posterior["scalar_term"].values:
            rows[str(name)] = posterior["scalar_coef"].sel(scalar_term=name).values.ravel()
    if "sigma" in posterior and posterior["sigma"].ndim == 2:
        rows["sigma (the noise's sd)"] = posterior["sigma"].values.ravel()
    cells = [(name, draws.mean(), draws.std(), *interval(draws)) for name, draws in rows.items()]
    return pd.DataFrame(cells, columns=["", "mean", "sd", "2.5%", "97.5%"])


def _table(frame: pd.DataFrame) -> dict[str, Any] | None:
    def text(cell: Any) -> str:
        if isinstance(cell, int | np.integer) and not isinstance(cell, bool):
            return f"{cell:,}"
        return number(cell) if isinstance(cell, float | np.floating) else str(cell or "")

    rows = [[text(cell) for cell in row] for row in frame.itertuples(index=False)]
    return {"header": list(frame.columns), "rows": rows} if rows else None


def _figure(figure: Any) -> dict[str, Any]:
    """A picture with more pixels than its width on the page, so that it is sharp."""
    import matplotlib.pyplot as plt

    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=130)
    plt.close(figure)
    source = "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
    return {"source": source, "width": round(96 * figure.get_figwidth())}
