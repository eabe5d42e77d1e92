"""The report's tables of who was studied, of the design, and of a mixed model's variances."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from imagereg.data.formula.factorisation import factorise
from imagereg.results.assemble import training_of
from imagereg.results.container import Result, group
from imagereg.results.factors import Factor

_MOST_GROUPS = 6
# A column with more levels is of people, and not of sites.
_MOST_LEVELS = 40


def sample_table(idata: Result, factors: list[Factor], groupings: list[str]) -> pd.DataFrame:
    """Each column in use, over all subjects and by the levels of the first factor."""
    table, constant = training_of(idata).table, group(idata, "constant_data")
    named = [own.columns[0] for own in factors if own.levels and len(own.columns) == 1]
    named = [name for name in named if table[name].nunique() <= _MOST_LEVELS]
    table = table.astype(dict.fromkeys(named + groupings, "category"))
    parts = {"all": np.ones(len(table), bool)}
    for name in [name for name in named if table[name].nunique() <= _MOST_GROUPS][:1]:
        levels = table.pop(name)
        parts |= {f"{name} = {_text(k)}": (levels == k).to_numpy() for k in levels.cat.categories}
    rows = [{"": "subjects"} | {name: f"{part.sum():,}" for name, part in parts.items()}]
    if "person" in constant:
        people, rows[0][""] = constant["person"].values, "observations"
        rows.append(
            {"": "people"} | {k: f"{len(np.unique(people[v])):,}" for k, v in parts.items()}
        )
        table = table.drop(
            columns=[k for k in table if k in groupings and table[k].nunique() == people.max() + 1]
        )
    rows += [row for name in table for row in describe_column(table[name], parts, "")]
    return pd.DataFrame(rows)


def is_continuous(column: pd.Series) -> bool:
    """Whether a mean describes it better than counts."""
    return bool(pd.api.types.is_numeric_dtype(column) and column.nunique() > 2)


def describe_column(
    column: pd.Series, parts: Mapping[str, np.ndarray], heading: str
) -> list[dict[str, str]]:
    """Rows with a cell for each part: the mean (sd), or each level's count (share)."""
    if is_continuous(column):
        cells = {
            k: f"{number(column[v].mean())} ({number(column[v].std())})" for k, v in parts.items()
        }
        return [{heading: str(column.name)} | cells]
    if column.nunique() > _MOST_LEVELS:
        cells = {k: f"{column[v].nunique():,} levels" for k, v in parts.items()}
        return [{heading: str(column.name)} | cells]
    known = column.notna().to_numpy()
    return [
        {heading: f"{column.name} = {_text(level)}"}
        | {k: _share(column[v & known] == level) for k, v in parts.items()}
        for level in sorted(column.dropna().unique())
    ]


def collinearity_table(idata: Result) -> pd.DataFrame:
    """Each scalar term's variance inflation factor, and the term that it is most like.

    For a term of k columns it is the kth root of Fox and Monette's (1992) generalised factor.
    """
    constant = group(idata, "constant_data")
    parts = [part for part in ("design", "controls") if part in constant]
    names = [str(name) for part in parts for name in constant[f"{part}_column"].values]
    terms = np.array([re.sub(r"\[.*?\](?=:|$)", "", name) for name in names], str)
    values = np.hstack([constant[part].values for part in parts])[:, terms != "Intercept"]
    values = values - values.mean(axis=0) * ("Intercept" in terms)
    terms = terms[terms != "Intercept"]
    if len(distinct := list(dict.fromkeys(terms))) < 2:
        return pd.DataFrame()
    bases, rows = {term: factorise(values[:, terms == term]).basis for term in distinct}, []
    unscaled = factorise(np.hstack(list(bases.values()))).unscaled
    owner = np.repeat(distinct, [basis.shape[1] for basis in bases.values()])
    for term, basis in bases.items():
        inflation = np.linalg.slogdet(unscaled[np.ix_(*[owner == term] * 2)])[1] / basis.shape[1]
        alike = {k: np.linalg.norm(basis.T @ v, 2) for k, v in bases.items() if k != term}
        nearest = max(alike, key=alike.__getitem__)
        rows.append((term, np.exp(inflation), nearest, f"{alike[nearest]:.2f}"))
    return pd.DataFrame(rows, columns=["term", "variance inflation", "most like", "correlation"])


def variance_table(idata: Result) -> pd.DataFrame:
    """A mixed model's variance components, by their median and range over the locations."""
    summary, rows = group(idata, "maps"), {}
    kinds = {"random_sd": "sd of", "random_correlation": "correlation of", "sigma_coef": "noise ×"}
    for name in (name for name in kinds if name in summary):
        for own in summary[name]:
            values = np.exp(own.values) if name == "sigma_coef" else own.values
            rows[f"{kinds[name]} {own[summary[name].dims[0]].item()}"] = values
    if rows and "person_sd" in summary:
        rows = {"sd of the noise": summary["noise_sd"].values} | rows
    elif rows and "noise_sd" in summary:
        rows = {"sd of a new subject, in all": summary["noise_sd"].values} | rows
    cells = [(name, *np.quantile(values, [0.5, 0.05, 0.95])) for name, values in rows.items()]
    table = pd.DataFrame(cells, columns=["", "median", "5% of locations", "95%"])
    is_scalar = idata.attrs["kind"] == "scalar-on-image"
    return table.iloc[:, :2].set_axis(["", "estimate"], axis=1) if is_scalar else table


def number(value: float | np.floating) -> str:
    """Three digits, or all those before the point."""
    if not np.isfinite(value):
        return ""
    return f"{value:,.0f}" if 999.5 <= abs(float(value)) < 1e12 else f"{value + 0:.3g}"


def _share(hits: pd.Series) -> str:
    return f"{hits.sum():,} ({hits.sum() / max(len(hits), 1):.0%})"


def _text(level: object) -> str:
    return str(level).removesuffix(".0") if isinstance(level, float) else str(level)
