"""Parameters, priors, kernels, means, the model, and conditioning on Gaussian sites."""
