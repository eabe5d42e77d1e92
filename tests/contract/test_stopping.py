"""A fit on a Dask worker cannot be killed, so every model must look for a request to stop."""

import pytest

from imagereg.runtime.stopping import Interrupted, stopping_when
from tests.contract.case import all_cases


@pytest.mark.parametrize("case", all_cases(), ids=lambda case: case.name)
def test_every_model_stops_on_request(case):
    study = case.study()
    with stopping_when(lambda: True), pytest.raises(Interrupted):
        case.model.fit(study, **({"progress": False} | case.fit))
