"""svi and prediction on a Dask cluster of two local workers."""

import logging
import os
import signal
from contextlib import contextmanager

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster, get_task_stream

import autoconj
import likelihood_zoo as zoo
from tests.approximate.sparse_cases import (
    GRID,
    MANY,
    assert_same_fit,
    error,
    minibatch_fit,
    noisy,
    reference_fit,
    truth,
)


@contextmanager
def two_workers(processes):
    options = {"n_workers": 2, "threads_per_worker": 1, "silence_logs": logging.CRITICAL}
    network = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(
            processes=processes, scheduler_kwargs={"dashboard": False}, **options, **network
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client


def kill_the_busiest_worker(client):
    holdings = client.has_what()
    busiest = max(holdings, key=lambda worker: len(holdings[worker]))
    os.kill(client.run(os.getpid)[busiest], signal.SIGKILL)


@pytest.fixture
def client():
    with two_workers(processes=False) as client:
        yield client


def test_without_a_client_the_collections_are_read_into_memory():
    X, y = noisy(MANY)
    assert_same_fit(minibatch_fit(da.from_array(X, 1000), da.from_array(y, 700)), reference_fit())


@pytest.mark.slow
def test_the_cluster_takes_the_same_steps_and_predicts_on_its_workers(client):
    X, y = noisy(MANY)
    fit = minibatch_fit(
        da.from_array(X, (1100, 1)), da.from_array(y, 700), callback=lambda step, fit: True
    )
    np.testing.assert_allclose(fit.elbo_trace, reference_fit().elbo_trace[:25], atol=2)
    with get_task_stream() as stream:
        spread_out = fit.predict_f(da.from_array(GRID, (50, 2)))
    assert stream.data
    np.testing.assert_allclose(spread_out, fit.predict_f(GRID), rtol=1e-9)


@pytest.mark.slow
def test_several_latents_and_weights_take_the_same_steps_on_the_cluster(client):
    (X, y), weights = noisy(MANY), np.random.default_rng(0).integers(0, 5, MANY)
    model = autoconj.GP(zoo.heteroscedastic_gaussian())
    local = minibatch_fit(X, y, model, sample_weight=weights, callback=lambda step, fit: True)
    X, y, weights = (da.from_array(column, 1100) for column in (X, y, weights))
    fit = minibatch_fit(X, y, model, sample_weight=weights, callback=lambda step, fit: True)
    np.testing.assert_allclose(fit.elbo_trace, local.elbo_trace, atol=5)


def test_a_bad_row_on_a_worker_is_named(client):
    X, y = noisy(MANY)
    y[4321] = np.nan
    with pytest.raises(ValueError, match="NaN.*4,?321"):
        minibatch_fit(da.from_array(X, 1000), da.from_array(y, 1000))


@pytest.mark.slow
def test_parquet_sorted_by_a_text_label(client, tmp_path):
    X = noisy(MANY)[0]
    above = 3 * truth(X) > np.random.default_rng(1).logistic(size=MANY)
    frame = pd.DataFrame(X, columns=["a", "b"]).assign(label=np.where(above, "yes", "no"))
    dd.from_pandas(frame.sort_values("label"), 12, sort=False).to_parquet(tmp_path)
    stored = dd.read_parquet(tmp_path)
    stored = stored[stored["a"] > -1.99]
    fit = minibatch_fit(stored[["a", "b"]], stored["label"], autoconj.GP(zoo.logistic()), steps=200)
    assert list(fit.classes) == ["no", "yes"]
    assert error(fit, scale=3) < 0.06


@pytest.mark.slow
def test_a_killed_worker_costs_nothing():
    X, y = noisy(MANY)
    with two_workers(processes=True) as client:

        def kill(step, fit):
            if step == 25:
                kill_the_busiest_worker(client)

        fit = minibatch_fit(
            da.from_array(X, 1000), da.from_array(y, 1000), callback=kill, steps=150
        )
    # Adam amplifies rounding: by step 100, equally right runs differ by tens of nats.
    undisturbed = minibatch_fit(X, y, steps=150)
    np.testing.assert_allclose(fit.elbo_trace[:35], undisturbed.elbo_trace[:35], atol=2)
    assert len(fit.elbo_trace) == len(undisturbed.elbo_trace)
    assert error(fit) < 0.02


@pytest.mark.slow
def test_a_cluster_keeps_to_inducing_points_and_warns_of_missing_structure(client):
    X, y = noisy(MANY)
    rough = da.from_array(X, chunks=(2000, 2)), da.from_array(y + np.sin(12 * X[:, 0]), chunks=2000)
    with pytest.raises(ValueError, match="one machine"):
        minibatch_fit(*rough, neighbours=8)
    with pytest.warns(autoconj.MissingStructureWarning, match="one machine"):
        assert minibatch_fit(*rough, neighbours="auto", inducing=4).data is None
