import pytest

import likelihood_zoo as zoo
from autoconj import Likelihood, check_likelihood

QUICK = ("cauchy", "poisson", "softmax")
ARGUMENTS = {"ordinal_probit": {"levels": 4}}


@pytest.mark.parametrize(
    "name", [n if n in QUICK else pytest.param(n, marks=pytest.mark.slow) for n in zoo.__all__]
)
def test_the_zoo_conforms(name):
    likelihood = getattr(zoo, name)(**ARGUMENTS.get(name, {}))
    report = check_likelihood(likelihood)
    assert report.passed, report
    assert ("scale mixture" in report.errors) == any(
        c.is_super_gaussian for c in likelihood.conditionals
    )


class WrongMean(Likelihood):
    def omega(self, obs, r):
        return super().omega(obs, r) * (1 + 1e-6)


class WrongDraws(Likelihood):
    def sample_omega(self, key, obs, r):
        return 1.3 * super().sample_omega(key, obs, r)


class WrongDensity(Likelihood):
    def log_density(self, obs, f):
        return 1.2 * super().log_density(obs, f) + 0 * (self.params["sigma"].value - 1) ** 0.5


class WrongSites(Likelihood):
    def sites(self, obs, omega):
        return super().sites(obs, omega / 2)


@pytest.mark.parametrize(
    ("broken", "failures"),
    [
        (WrongMean, {"omega mean", "sites"}),
        (WrongDraws, {"Laplace transform of draws", "scale mixture"}),
        pytest.param(
            WrongDensity,
            {"normalisation", "log density", "finite gradients", "sites", "scale mixture"},
            marks=pytest.mark.slow,
        ),
        pytest.param(WrongSites, {"sites"}, marks=pytest.mark.slow),
    ],
)
def test_each_fault_fails_the_checks_that_should_see_it(broken, failures):
    cauchy = zoo.cauchy(sigma=1.0)
    report = check_likelihood(broken.from_source(cauchy.source, cauchy.params))
    assert not report
    assert set(report.failures) == failures
    assert str(report).count("FAILED") == len(failures)


def test_only_a_likelihood_is_taken():
    with pytest.raises(TypeError, match="takes a likelihood"):
        check_likelihood("exp(-r)")
