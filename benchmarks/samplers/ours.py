"""The benchmark's problems as autoconj models."""

import numpy as np

import autoconj
import likelihood_zoo as zoo
from autoconj import Param, kernels, priors
from benchmarks.samplers.problems import DEGREES_OF_FREEDOM, Problem


def model_for(problem: Problem, lengthscale: float) -> autoconj.GP:
    noise = Param(problem.noise, fixed=True)
    likelihood = {
        "Student-t": lambda: zoo.student_t(Param(DEGREES_OF_FREEDOM, fixed=True), noise),
        "Laplace": lambda: zoo.laplace(noise),
        "Matérn 3/2": lambda: zoo.matern32(noise),
        "logistic": zoo.logistic,
    }[problem.likelihood]()
    variance, length = (
        Param(value, prior=priors.LogNormal(np.log(value), 1.0))
        for value in (problem.variance, lengthscale)
    )
    return autoconj.GP(likelihood, kernels.RBF(variance, length), mean="zero")
