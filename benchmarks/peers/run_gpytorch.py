"""GPyTorch's sparse variational GP: natural gradients for q(u), Adam for the rest."""

import math

import gpytorch
import torch
from linear_operator.utils.errors import NanError, NotPSDError

from benchmarks.peers import protocol
from benchmarks.peers.protocol import Prediction, Recorder, Task


class Logistic(gpytorch.likelihoods._OneDimensionalLikelihood):
    """GPyTorch's own Bernoulli likelihood has the probit link."""

    def forward(self, function_samples: torch.Tensor) -> torch.distributions.Bernoulli:
        return torch.distributions.Bernoulli(logits=function_samples)


def on_log_scale() -> gpytorch.constraints.Positive:
    """Under the default softplus, Adam moves large values slowly."""
    return gpytorch.constraints.Positive(transform=torch.exp, inv_transform=torch.log)


class SparseGP(gpytorch.models.ApproximateGP):
    def __init__(self, task: Task) -> None:
        strategy = gpytorch.variational.VariationalStrategy(
            self,
            torch.Tensor(task.inducing.tolist()),
            gpytorch.variational.NaturalVariationalDistribution(len(task.inducing)),
            learn_inducing_locations=True,
        )
        super().__init__(strategy)
        self.mean = gpytorch.means.ConstantMean()
        rbf = gpytorch.kernels.RBFKernel(
            ard_num_dims=task.X.shape[1], lengthscale_constraint=on_log_scale()
        )
        self.kernel = gpytorch.kernels.ScaleKernel(rbf, outputscale_constraint=on_log_scale())
        self.kernel.outputscale = 1.0
        self.kernel.base_kernel.lengthscale = torch.Tensor(task.lengthscale.tolist())

    def forward(self, X: torch.Tensor) -> gpytorch.distributions.MultivariateNormal:
        return gpytorch.distributions.MultivariateNormal(self.mean(X), self.kernel(X))


def student_t() -> gpytorch.likelihoods.StudentTLikelihood:
    likelihood = gpytorch.likelihoods.StudentTLikelihood()
    likelihood.deg_free = protocol.DEGREES_OF_FREEDOM
    likelihood.raw_deg_free.requires_grad_(False)
    likelihood.noise = protocol.STARTING_NOISE_SCALE**2
    return likelihood


def run(task: Task, recorder: Recorder) -> None:
    torch.manual_seed(task.seed)
    # Argument checks and denormal floats both cost time and change no result.
    torch.distributions.Distribution.set_default_validate_args(False)
    torch.set_flush_denormal(True)
    torch.set_default_dtype(getattr(torch, task.dtype.name))
    X, y, X_test = (torch.tensor(a.astype(task.dtype)) for a in (task.X, task.y, task.X_test))
    model, likelihood = SparseGP(task), Logistic() if task.binary else student_t()
    elbo = gpytorch.mlls.VariationalELBO(likelihood, model, num_data=len(y))
    natural = gpytorch.optim.NGD(model.variational_parameters(), num_data=len(y))
    with recorder.setting_up():  # The first optimiser imports much of PyTorch.
        learned = [*model.hyperparameters(), *likelihood.parameters()]
        adam = torch.optim.Adam(learned, fused=True)
    batches = task.batches()

    def advance(step: int) -> None:
        sizes = task.step_sizes(step, recorder.elapsed)
        natural.param_groups[0]["lr"], adam.param_groups[0]["lr"] = sizes
        rows = torch.from_numpy(next(batches))
        natural.zero_grad()
        adam.zero_grad()
        (-elbo(model(X[rows]), y[rows])).backward()
        natural.step()
        adam.step()

    @torch.no_grad()
    def predict() -> Prediction:
        parts = [model(block) for block in X_test.split(1000)]
        mean = torch.cat([part.mean for part in parts])
        variance = torch.cat([part.variance for part in parts])
        scale = math.nan if task.binary else likelihood.noise.sqrt().item()
        return mean.numpy(), variance.numpy(), scale

    with gpytorch.settings.debug(False):
        recorder.train(advance, predict, (NanError, NotPSDError))


if __name__ == "__main__":
    protocol.serve(run, f"GPyTorch {gpytorch.__version__}")
