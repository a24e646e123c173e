"""A model's list of latents."""

import numpy as np

from autoconj import GP, Softmax, kernels
from autoconj.gp.description import describe, rebuild


class LocationAndScale(Softmax):
    @property
    def latent_names(self):
        return "f", "s"


def test_each_latent_has_parameters_of_its_own():
    model = GP(
        LocationAndScale(2), dict.fromkeys("fs", kernels.RBF(2.0, 1.0)), dict.fromkeys("fs", "zero")
    )
    names = ["kernel.variance", "kernel.lengthscale", "s.kernel.variance", "s.kernel.lengthscale"]
    assert list(model.params) == names
    changed = model.with_values({"s.kernel.variance": np.array(5.0)})
    assert [latent.kernel([0.0]).item() for latent in changed.latents] == [2.0, 5.0]
    assert changed.kernel is changed.latents[0].kernel


def test_a_description_tells_an_unset_kernel_from_the_same_one_given():
    for kernel, is_default in [(None, True), (kernels.RBF(), False)]:
        (latent,) = rebuild(describe(GP(Softmax(3), kernel)), None).latents
        assert latent.has_default_kernel is is_default
