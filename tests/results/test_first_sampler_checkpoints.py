"""Every kind of sampler checkpoint of the first release resumes, with the draws that it holds."""

import shutil

import numpy as np
import pandas as pd
import pytest

import autoconj
import likelihood_zoo as zoo
from autoconj.data.dataset import prepare
from autoconj.gp.kernels.categorical import category_columns
from autoconj.gp.starting import start
from autoconj.results.storage.checkpoint import Checkpoint
from autoconj.results.storage.version1_start import values_at
from autoconj.sampling import chains
from tests.results.first_sampler_runs import RUNS
from tests.results.saved_files import VERSION_1

pytestmark = pytest.mark.filterwarnings("ignore::autoconj.errors.ConvergenceWarning")


def copied(name, folder):
    return shutil.copy(VERSION_1 / "samplers" / f"{name}.checkpoint", folder)


def released(name, group):
    with np.load(VERSION_1 / "samplers" / f"{name}.npz") as file:
        return {key.split("/")[1]: file[key] for key in file if key.startswith(f"{group}/")}


@pytest.mark.usefixtures("float64")
def test_a_categorical_of_integers_stays_numbers_in_a_run_that_read_it_so(tmp_path):
    model, sites = autoconj.GP(zoo.gaussian()), pd.DataFrame({"site": [0, 1, 2, 1, 5]})
    data = prepare(model.likelihood, sites.astype("category"), [0.0, 1.0, 3.0, 2.0, -1.0])
    started, path = start(model, data), copied("gibbs-numbered-sites", tmp_path)
    resumed = Checkpoint(path, model, started, data, {}, first_options=_any).model
    assert (category_columns(started.kernel), category_columns(resumed.kernel)) == ((0,), ())


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("name", RUNS)
def test_the_first_releases_start_is_recovered_whatever_the_start_is_today(name, tmp_path):
    run, draws = RUNS[name], released(name, "draws")
    model = run.model()
    data = prepare(model.likelihood, run.X, run.y)
    elsewhere = start(model, prepare(model.likelihood, 3 * run.X + 1, run.y[::-1]))
    store = Checkpoint(copied(name, tmp_path), model, elsewhere, data, {}, first_options=_any)
    for parameter, value in released(name, "held").items():
        np.testing.assert_allclose(store.model.params[parameter].value, value, rtol=1e-10)
    learned = tuple(parameter for parameter in draws if parameter != "f")
    u = store.saved.state["1"][:, : draws["f"].shape[1]]
    for parameter, values in values_at(store.model, learned, u).items():
        np.testing.assert_allclose(values, draws[parameter], rtol=1e-10)


class _Spelled(str):
    __repr__ = str.__str__


def _any(stored):
    return {name: _Spelled(text) for name, text in stored.items()}


# Each of these would compile a sampler of its own, to go through the same migration as the rest.
READ_ONLY = {"gibbs-sketched", "gibbs-plain", "gibbs-softmax", "mcmc-asis", "mcmc-surr"}
READ_ONLY |= {"mcmc-sa", "mcmc-post-warm-up", "mcmc-pm", "mcmc-khr"}


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in RUNS if name not in READ_ONLY])
def test_a_run_keeps_its_draws_and_adds_the_rest(name, tmp_path):
    fit, draws = RUNS[name].fit(checkpoint=copied(name, tmp_path)), released(name, "draws")
    kept = draws["f"].shape[1]
    assert list(fit.draws) == list(draws) and fit.draws["f"].shape[:2] == (2, 20)
    for parameter, values in draws.items():
        np.testing.assert_allclose(fit.draws[parameter][:, :kept], values, rtol=1e-10)
    for statistic, values in released(name, "stats").items():
        np.testing.assert_allclose(fit.stats[statistic][:, :kept], values)
    for parameter, value in released(name, "held").items():
        np.testing.assert_allclose(fit.params[parameter], value, rtol=1e-10)
    assert "nan," not in str(fit.summary())
    if 0 < kept < 20:
        old, new = draws["f"], fit.draws["f"][:, kept:]
        spread = np.hypot(old.std(axis=(0, 1)), new.std(axis=(0, 1)))
        assert np.all(np.abs(new.mean(axis=(0, 1)) - old.mean(axis=(0, 1))) < 3 * spread)
        assert np.ptp(new, axis=1).all()


@pytest.mark.slow
def test_a_migrated_run_can_be_killed_and_resumed_again(tmp_path, monkeypatch):
    run, advance = RUNS["gibbs-thinned"], chains.Chains.advance
    whole = run.fit(checkpoint=copied("gibbs-thinned", tmp_path))
    path = copied("gibbs-thinned", tmp_path)

    def dying(self, count, pool):
        if self.done > 200:
            raise SystemExit
        advance(self, min(count, 10), pool)

    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(Checkpoint, "due", lambda _: True)
        patch.setattr(chains.Chains, "advance", dying)
        run.fit(checkpoint=path)
    for name, values in run.fit(checkpoint=path).draws.items():
        np.testing.assert_array_equal(values, whole.draws[name])


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("gibbs-warm-up", {"plain": True}),
        ("gibbs-plain", {"plain": False}),
        ("gibbs-held-pilot", {"plain": True}),
        ("gibbs-softmax", {"plain": True}),
        ("gibbs-warm-up", {"learn": False}),
        ("gibbs-warm-up", {"seed": 1}),
        ("mcmc-sa", {"latent": "hmc"}),
    ],
)
def test_other_options_are_refused(name, change, tmp_path):
    with pytest.raises(ValueError, match="other options"):
        RUNS[name].fit(checkpoint=copied(name, tmp_path), **change)


def test_another_model_is_refused(tmp_path):
    run = RUNS["gibbs-warm-up"]._replace(model=lambda: autoconj.GP(zoo.student_t(nu=5.5)))
    with pytest.raises(ValueError, match="another model"):
        run.fit(checkpoint=copied("gibbs-warm-up", tmp_path))
