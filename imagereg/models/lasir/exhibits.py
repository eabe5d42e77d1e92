"""LASIR's own figures and tables."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import stats

from imagereg.results.container import Result, group

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def covariate_table(idata: Result, table: pd.DataFrame) -> pd.DataFrame:
    """Mean (sd) or count (share) by group, for a table with a row for each fitted subject."""
    membership = group(idata, "membership")
    labels, numbers = membership["label"].values, membership["group"].values
    parts = {"all": labels > 0} | {f"group {k}": labels == k for k in numbers}
    rows = [{"covariate": "subjects"} | {name: f"{part.sum():,}" for name, part in parts.items()}]
    for name, column in table.items():
        known = column.notna().to_numpy()
        present = [(labels == k) & known for k in np.unique(labels[known])]
        testable = len(present) > 1 and column.nunique() > 1
        if pd.api.types.is_numeric_dtype(column) and column.nunique() > 2:
            cells = {k: f"{column[v].mean():.3g} ({column[v].std():.3g})" for k, v in parts.items()}
            lines = [{"covariate": str(name)} | cells]
            test = testable and stats.kruskal(*(column[part].astype(float) for part in present))
        else:
            levels = sorted(column.dropna().unique(), key=str)
            hits = np.array([column.isin([level]).to_numpy() for level in levels])
            lines = [
                {"covariate": f"{name} = {level}"}
                | {k: _share(hit[v & known]) for k, v in parts.items()}
                for level, hit in zip(levels, hits, strict=True)
            ]
            test = testable and stats.chi2_contingency([hits[:, v].sum(axis=1) for v in present])
        if test:
            lines[0]["p"] = f"{test.pvalue:.2g}"
        rows += lines
    return pd.DataFrame(rows).fillna("")


def plot_bic(idata: Result) -> "Figure":
    import matplotlib.pyplot as plt

    table = group(idata, "selection")
    numbers, excess = table["candidate"].values, table["bic"].values - table["bic"].values.min()
    figure, axis = plt.subplots(figsize=(5.2, 3.4), layout="constrained")
    axis.plot(numbers, excess, "o-")
    axis.plot(numbers[excess.argmin()], 0, "o", color="tab:red", markersize=10, label="chosen")
    axis.set(xlabel="groups", ylabel="BIC above the least", xticks=numbers)
    axis.legend(frameon=False)
    return figure


def _share(hits: np.ndarray) -> str:
    return f"{hits.sum():,} ({hits.sum() / max(len(hits), 1):.0%})"
