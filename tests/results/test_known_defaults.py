"""New rows do not fall back unremarked on a default that the training rows overrode."""

import numpy as np
import pytest

import autoconj
from autoconj.data.blocks import Block
from autoconj.data.dataset import prepare
from autoconj.data.stream import StreamedRows
from tests.small_fits import NEW, ROWS, X, fit, fits, from_zoo

EXPOSURE = np.linspace(50, 150, ROWS)
COUNTS = np.random.default_rng(0).poisson(2 * EXPOSURE)


@fits(["cavi"], slow=["svi", "mcmc"])
def test_every_call_about_y_warns_also_after_loading(method, tmp_path):
    options = {"known": {"exposure": EXPOSURE}, "learn": False, "brief": True}
    fit(method, X, COUNTS, lambda: from_zoo("poisson"), **options).save(tmp_path / "fit")
    result = autoconj.load(tmp_path / "fit")
    for call in (
        lambda **known: result.log_density(X, COUNTS, **known),
        lambda **known: result.predict(NEW, **known),
        lambda **known: autoconj.compare([result], X, COUNTS, **known),
    ):
        with pytest.warns(UserWarning, match="training rows had values of 'exposure'.*of 1\\."):
            call()
        call(known={"exposure": 1})
    result.predict_f(NEW)


@pytest.mark.parametrize(
    ("known", "supplied"),
    [(None, ()), ({"exposure": 1}, ()), ({"exposure": 7}, ("exposure",))]
    + [({"exposure": EXPOSURE}, ("exposure",))],
)
def test_only_values_other_than_the_default_count(known, supplied):
    likelihood = from_zoo("poisson")
    assert prepare(likelihood, X, COUNTS, known).schema.supplied == supplied
    assert StreamedRows(likelihood, Block(X, COUNTS, known).sliceable()).schema.supplied == supplied
