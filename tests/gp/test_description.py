import inspect
import json

import numpy as np
import pytest

import likelihood_zoo as zoo
from autoconj import GP, Likelihood, Param, Softmax, kernels, means, priors
from autoconj.gp.description import describe, rebuild

ARGUMENTS = {"variance": 2.0, "lengthscale": [0.1, 1 / 3], "origin": [1.0, -1.0], "alpha": 0.7}
ARGUMENTS |= {"power": 1.2, "period": 5.0, "columns": [2, 0]}
ELEMENTARY = sorted(set(kernels.__all__) - {"Kernel", "Stationary", "Pairwise", "Sum", "Product"})


def through_json(model):
    text = json.dumps(describe(model), allow_nan=False)
    return rebuild(json.loads(text), Likelihood.from_declaration)


def assert_same_kernel(kernel):
    X = np.random.default_rng(0).normal(size=(4, 3))
    again = through_json(GP(Softmax(), kernel)).kernel
    assert type(again) is type(kernel)
    np.testing.assert_array_equal(again(X), kernel(X))


@pytest.mark.parametrize("name", ELEMENTARY)
def test_every_kernel_keeps_every_argument(name):
    cls = getattr(kernels, name)
    assert_same_kernel(cls(**{key: ARGUMENTS[key] for key in inspect.signature(cls).parameters}))


def test_combinations_keep_their_nesting():
    assert_same_kernel((kernels.RBF(1.0, 2.0) + kernels.White(0.1)) * kernels.Linear(3.0) + 2.0)


@pytest.mark.parametrize("cls", priors.Prior.__subclasses__())
def test_every_prior_keeps_every_argument(cls):
    prior = cls(*[0.5, 3.0, 1.5][: len(inspect.signature(cls).parameters)])
    again = through_json(GP(Softmax(), kernels.RBF(Param(prior=prior)))).kernel.variance.prior
    assert type(again) is cls
    assert again.sample(np.random.default_rng(0)) == prior.sample(np.random.default_rng(0))


def test_parameters_keep_their_state():
    model = GP(
        zoo.student_t(nu=Param(3.0, fixed=True), sigma=Param(bounds=(0.1, 2))),
        kernels.RBF(columns=["age"]),
        means.Linear(slope=Param([1.0], prior=priors.Normal([0.0], 2))),
    )
    again = through_json(model)
    assert repr(again.params) == repr(model.params)
    assert again.kernel.columns == ("age",)
    assert again.likelihood.source == model.likelihood.source


def test_a_subclass_is_not_passed_off_as_its_parent():
    class Bumpy(kernels.RBF):
        def correlation(self, squared):
            return 1 / (1 + squared)

    with pytest.raises(TypeError, match=r"kernels=\[Bumpy\]"):
        through_json(GP(Softmax(), Bumpy()))
