import numpy as np
import pytest
from scipy import integrate, stats

from autoconj import priors

PAIRS = [
    (priors.Gamma(2.5, 3.0), stats.gamma(2.5, scale=1 / 3)),
    (priors.InverseGamma(2.5, 3.0), stats.invgamma(2.5, scale=3)),
    (priors.LogNormal(0.3, 0.7), stats.lognorm(0.7, scale=np.exp(0.3))),
    (priors.Normal(-1.0, 2.0), stats.norm(-1, 2)),
    (priors.HalfNormal(2.0), stats.halfnorm(scale=2)),
    (priors.Uniform(0.1, 4.0), stats.uniform(0.1, 3.9)),
]


@pytest.mark.parametrize(("ours", "theirs"), PAIRS, ids=[type(p).__name__ for p, _ in PAIRS])
def test_densities_and_draws_match_scipy(ours, theirs):
    for x in ([0.2, 1.0, 3.5], [-1.0, 1.0, 3.5]):
        np.testing.assert_allclose(ours.log_prob(x), theirs.logpdf(x).sum(), rtol=1e-12)
    assert stats.kstest(ours.sample(np.random.default_rng(0), 5000), theirs.cdf).pvalue > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("lengthscales", [[0.5, 2.0, 30.0], [1e-3, 2e-3, 1e-3], [200, 300, 100]])
def test_two_level_integrates_out_the_group_scale(lengthscales):
    x = np.array(lengthscales)

    def joint(log_tau):
        tau = np.exp(log_tau)
        members = stats.gamma(1.5, scale=tau / 1.5).logpdf(x**2) + np.log(2 * x)
        return np.exp(members.sum() + stats.gamma(0.5, scale=4 / 0.5).logpdf(tau) + log_tau - ours)

    ours = float(priors.TwoLevel(2.0, shape=1.5, group_shape=0.5).log_prob(x))
    ratio, _ = integrate.quad(joint, -25, 15, points=np.arange(-20, 12), limit=200)
    assert ratio == pytest.approx(1, abs=1e-8)


def test_two_level_draws_share_their_scale():
    squares = priors.TwoLevel(2.0, 3.0, 4.0).sample(np.random.default_rng(0), (200_000, 2)) ** 2
    assert squares.mean() == pytest.approx(4, rel=0.01)
    assert np.cov(squares.T)[0, 1] == pytest.approx(4**2 / 4, rel=0.05)


@pytest.mark.parametrize(
    "build",
    [lambda: priors.Gamma(0, 1), lambda: priors.Normal(np.nan, 1), lambda: priors.Uniform(2, 1)],
)
def test_improper_priors_are_refused(build):
    with pytest.raises(ValueError, match="must be|needs"):
        build()
