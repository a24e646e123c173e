"""Files that hold several latents, censored and weighted rows, and categories."""

import io
import json

import numpy as np
import pandas as pd
import pytest

import autoconj
from autoconj import kernels
from autoconj.results.diagnostics.arviz_export import to_arviz
from autoconj.results.storage.archive import DOCUMENT
from tests.results.beliefs import sampled_fit
from tests.results.saved_files import npy, pack, unpack, with_entry
from tests.small_fits import from_zoo

DAYS = pd.to_datetime(["2020-01-01", "2020-01-02"])
X = pd.DataFrame(
    {
        "text": ["é", "\0", "é", '"'],
        "bytes": [b"x", b"y", b"y", b"\xff"],
        "band": pd.cut([1, 6, 7, 2], [0, 5, 9]),
        "mixed": pd.Categorical(["a", 2, DAYS[0], 2]),
        "dose": [0.5, 1.0, 2.0, 3.0],
    }
)
Y = autoconj.Censored([0.1, -np.inf, 0.3, 1.0], [0.1, 0.5, np.inf, 2.0])


class Cauchy(kernels.Stationary):
    def correlation(self, squared):
        return 1 / (1 + squared)


def slope(X):
    return X[:, -1] / 10


@pytest.fixture(scope="module")
def fit():
    mean = {"f": "linear", "s": slope}
    model = autoconj.GP(from_zoo("heteroscedastic_gaussian"), {"s": Cauchy()}, mean)
    draws = {"f": np.random.default_rng(0).normal(size=(1, 4, 4, 2))}
    return sampled_fit(model, X, Y, draws, [1, 2.5, 1, 3])


@pytest.fixture
def members(fit, tmp_path):
    fit.save(tmp_path / "fit")
    return unpack((tmp_path / "fit").read_bytes())


@pytest.fixture
def load(tmp_path):
    def load_members(members, **code):
        (tmp_path / "again").write_bytes(pack(members))
        return autoconj.load(
            tmp_path / "again", **{"mean": {"s": slope}, "kernels": [Cauchy]} | code
        )

    return load_members


@pytest.mark.slow
def test_everything_comes_back(fit, members, load):
    again = load(members)
    np.testing.assert_equal(again.data.obs, fit.data.obs)
    np.testing.assert_array_equal(again.encode_inputs(X), fit.data.X)
    new = X.assign(text="unseen")
    np.testing.assert_allclose(again.predict_f(new, latent="s"), fit.predict_f(new, latent="s"))
    assert "mean.slope[dose]" in again.summary() and "s.kernel.lengthscale[band]" in again.summary()
    with pytest.raises(TypeError, match="mean="):
        load(members, mean=None)
    with pytest.raises(ValueError, match="not the function"):
        load(members, mean={"s": lambda X: X[:, -1]})
    other = type("Cauchy", (Cauchy,), {"correlation": lambda self, squared: 1 / (1 + 2 * squared)})
    with pytest.raises(ValueError, match="other covariances"):
        load(members, kernels=[other])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "value", "message"),
    [
        (("schema", "categories", 0), ["a", "a", "b"], "categories"),
        (("schema", "categories", 0), ["a", "b"], "X"),
        (("schema", "categories", 0), "abc", "schema"),
        (("schema", "categories", 4), ["a"], "categories"),
        (("model", "kernel", "category_columns"), [0], "categories"),
        (("model", "mean", "columns"), [9], "mean's columns"),
        (("model", "other_latents"), [], "latents"),
    ],
)
def test_entries_that_disagree_are_named(members, load, keys, value, message):
    with pytest.raises(ValueError, match=f"altered: .*{message}"):
        load(with_entry(members, ("content", *keys), value))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("key", "value", "message"),
    [("y.weight", -1, "y.weight"), ("y.lower", np.nan, "ends of y"), ("y.upper", -9, "ends of y")],
)
def test_rows_that_make_no_sense_are_refused(members, load, key, value, message):
    name = json.loads(members[DOCUMENT])["content"]["data"]["obs"][key]["$array"]
    column = np.load(io.BytesIO(members[name]))
    column[0] = value
    with pytest.raises(ValueError, match=f"altered: .*{message}"):
        load(members | {name: npy(column)})


@pytest.mark.slow
def test_a_loaded_result_names_each_latent_and_marks_censored_rows_for_arviz(fit, members, load):
    draws, censored = fit.draws["f"], np.array([False, True, True, True])
    exported = to_arviz(fit.model, load(members).data, fit.draws, {}, np.ones((1, 4, 4)))
    np.testing.assert_array_equal(exported.posterior["s"], draws[..., 1])
    np.testing.assert_array_equal(np.isnan(exported.observed_data["y"]), censored)
    np.testing.assert_array_equal(exported.log_likelihood["y"][0, 0], [1, 2.5, 1, 3])
