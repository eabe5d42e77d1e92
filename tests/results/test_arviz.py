import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pytest

import imagereg as ir
from tests.conftest import ROOT

SAVED = ROOT / "tests" / "formats" / "1"


def test_summary_and_plots_work_on_a_saved_mcmc_result():
    idata = ir.load(SAVED / "stcar-scalar-gibbs.nc")
    table = az.summary(idata, var_names=["sigma", "scalar_coef"], round_to=6)
    assert table.index.tolist() == ["sigma", "scalar_coef[Intercept]", "scalar_coef[site[T.b]]"]
    assert table["mean"]["sigma"] == pytest.approx(
        np.mean(idata.posterior["sigma"].values), rel=1e-3
    )
    plt.close("all")
    az.plot_trace(idata, var_names=["sigma"])
    (az.plot_ppc if az.__version__.startswith("0.") else az.plot_ppc_dist)(idata)
    assert len(plt.get_fignums()) == 2
    plt.close("all")


def test_the_manuals_check_in_place_of_loo_pit_tells_calibrated_from_not():
    page = (ROOT / "docs" / "results.md").read_text("utf-8")
    code = page[page.index("az.loo_pit") :].split("```python\n")[1].split("```")[0]

    def shares(text):
        exec(text, names := {"ir": ir})
        return names["shares"]

    np.testing.assert_allclose(shares(code), 0.1, atol=0.015)
    too_narrow = shares(code.replace("sd = ", "sd = 0.5 * "))
    assert too_narrow[[0, -1]].min() > 0.2
