"""Every scheme and operator against brute-force integration, and the same check on broken ones.

Compiling dominates, so the combinations cover each choice at least once and are no full product.
"""

import jax
import jax.numpy as jnp
import pytest

from autoconj.gp import free
from autoconj.sampling import transitions
from autoconj.sampling.reference.whitening import Whitening
from tests.sampling import oracle
from tests.sampling.reference_cases import exact, sample


def combination(case, slow=True, **options):
    label = "-".join([case, *map(str, options.values())])
    return pytest.param(case, options, id=label, marks=[pytest.mark.slow] if slow else [])


COMBINATIONS = [
    combination("student", slow=False),
    combination("student", scheme="asis", latent="elliptical", hyper="mh"),
    combination("poisson", scheme="pm", latent="mh_v2", importance_samples=3),
    combination("student", scheme="sa", latent="single_site", hyper="smmala"),
    combination("poisson", scheme="aa", latent="mh_v1", hyper="smmala"),
    combination("student", scheme="aa", latent="hmc", hyper="hmc", persistence=0.8),
    combination("probit", scheme="surr", noise="site", latent="elliptical", hyper="slice"),
    combination("student", scheme="surr", noise="taylor", latent="hmc_v2", hyper="mh"),
    combination("student", scheme="post", noise="site", latent="mh_v2", hyper="mh"),
    combination("poisson", scheme="post", noise="taylor", latent="smmala", hyper="hmc"),
    combination("probit", scheme="pm", approximation="ep", latent="mh_v1"),
    combination("student", scheme="pm", importance_samples=2, latent="mh_v2", hyper="smmala"),
    combination("student", scheme="khr", latent="elliptical"),
    combination("softmax", scheme="surr", latent="smmala", hyper="slice"),
    combination("softmax", scheme="asis", latent="single_site", hyper="mh"),
    combination("softmax", scheme="post", latent="hmc_v1", hyper="slice"),
    combination("held"),
]


@pytest.mark.parametrize(("case", "options"), COMBINATIONS)
def test_draws_follow_the_joint_posterior(case, options):
    oracle.assert_matches(sample(case, **options).draws, exact(case))


def _squared_ratio(log_ratio):
    return jnp.exp(jnp.minimum(2 * jnp.nan_to_num(log_ratio, nan=-jnp.inf), 0))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("owner", "name", "broken"),
    [
        pytest.param(free, "log_jacobian", lambda real, _: 0 * real, id="parameters' Jacobian"),
        pytest.param(Whitening, "log_jacobian", lambda _: 0.0, id="whitening's Jacobian"),
        pytest.param(transitions, "acceptance_probability", _squared_ratio, id="acceptance ratio"),
    ],
)
def test_the_check_fails_on_a_broken_sampler(monkeypatch, request, owner, name, broken):
    request.addfinalizer(jax.clear_caches)
    jax.clear_caches()
    monkeypatch.setattr(owner, name, broken)
    draws = sample("poisson", scheme="pm", latent="mh_v2", importance_samples=3).draws
    with pytest.raises(AssertionError, match="standard errors out"):
        oracle.assert_matches(draws, exact("poisson"))
