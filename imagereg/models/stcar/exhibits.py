"""ST-CAR's own tables."""

from typing import TYPE_CHECKING

import pandas as pd

from imagereg.models.stcar.prior import Hyper
from imagereg.results.container import Result, group, json_attr

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def exhibits(idata: Result) -> "dict[str, Figure | pd.DataFrame]":
    details = json_attr(idata, "details")
    table = pd.DataFrame({name: details[name] for name in Hyper._fields})
    shown: dict[str, Figure | pd.DataFrame] = {}
    if "held_out_rmse" in details:
        error, spread = (
            details["held_out_rmse"],
            float(group(idata, "observed_data")["outcome"].std()),
        )
        row = {
            "the outcome's sd": spread,
            "error in held-out subjects": error,
            "R²": 1 - (error / spread) ** 2,
        }
        shown["Prediction (a little optimistic, since tuning saw these folds)"] = pd.DataFrame(
            [row]
        )
    return shown | {"The prior's parameters": table.rename_axis("term").reset_index()}
