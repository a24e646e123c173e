"""One timed run of one sampler, in a process of its own. Each runs two chains on two cores.

Imports are left out of the time; compilation and warm-up are counted.
"""

import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.samplers.problems import DEGREES_OF_FREEDOM, JITTER, PROBLEMS, Problem

CHAINS = 2
Draws = dict[str, np.ndarray]
Run = Callable[[Problem, np.ndarray, np.ndarray, float, int], Draws]


def gibbs() -> Run:
    import autoconj
    from benchmarks.samplers.ours import model_for

    sample, _ = autoconj.gibbs, autoconj.Likelihood

    def run(problem: Problem, X: np.ndarray, y: np.ndarray, length: float, seed: int) -> Draws:
        model = model_for(problem, length)
        is_mild_boston = problem.data == "boston" and problem.variance == 1
        draws = 6000 if problem.learn else 20000 if is_mild_boston else 40000
        options: dict[str, Any] = {"learn": problem.learn, "chains": CHAINS, "seed": seed}
        return sample(model, X, y, draws=draws, **options).draws

    return run


def _peer_setup() -> Callable[[Problem, Any, Any], Any]:
    """Float64, one device a chain, and the log likelihood in NumPyro's distributions."""
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", CHAINS)
    from numpyro import distributions

    def log_likelihood(problem: Problem, y: Any, f: Any) -> Any:
        law = {
            "Student-t": lambda: distributions.StudentT(DEGREES_OF_FREEDOM, f, problem.noise),
            "Laplace": lambda: distributions.Laplace(f, problem.noise),
            "logistic": lambda: distributions.BernoulliLogits(f),
        }[problem.likelihood]()
        return law.log_prob(y).sum()

    return log_likelihood


def _covariance(X: np.ndarray, variance: Any, length: Any) -> Any:
    squared = ((X[:, None] - X[None]) ** 2).sum(axis=-1)
    return variance * (jnp.exp(-0.5 * squared / length**2) + JITTER * np.eye(len(X)))


def nuts() -> Run:
    log_likelihood = _peer_setup()
    import numpyro
    from numpyro.distributions import LogNormal, Normal
    from numpyro.infer import MCMC, NUTS

    def run(problem: Problem, X: np.ndarray, y: np.ndarray, length: float, seed: int) -> Draws:
        held = jnp.linalg.cholesky(_covariance(X, problem.variance, length))

        def whitened() -> None:
            factor = held
            if problem.learn:
                variance = numpyro.sample("kernel.variance", LogNormal(np.log(problem.variance)))
                scale = numpyro.sample("kernel.lengthscale", LogNormal(np.log(length)))
                factor = jnp.linalg.cholesky(_covariance(X, variance, scale))
            f = factor @ numpyro.sample("white", Normal().expand([len(X)]))
            numpyro.factor("y", log_likelihood(problem, y, numpyro.deterministic("f", f)))

        warmup, draws = (150, 300) if problem.learn else (250, 1000)
        chains = MCMC(
            NUTS(whitened),
            num_warmup=warmup,
            num_samples=draws,
            num_chains=CHAINS,
            progress_bar=False,
        )
        chains.run(jax.random.key(seed))
        samples = chains.get_samples(group_by_chain=True)
        return {name: np.asarray(value) for name, value in samples.items() if name != "white"}

    return run


def mgrad() -> Run:
    log_likelihood = _peer_setup()
    from blackjax.mcmc import marginal_latent_gaussian as marginal

    def run(problem: Problem, X: np.ndarray, y: np.ndarray, length: float, seed: int) -> Draws:
        spectrum = marginal.svd_from_covariance(_covariance(X, problem.variance, length))
        kernel = marginal.build_kernel(spectrum)
        warmup, draws = 2000, 60000 if problem.data == "boston" else 150000
        thin = 5

        def target(f: Any) -> Any:
            return log_likelihood(problem, y, f)

        def chain(key: Any) -> Any:
            def step(carry: tuple, index: Any) -> tuple[tuple, None]:
                state, info = kernel(jax.random.fold_in(key, index), carry[0], target, carry[1])
                # Its authors advise an acceptance rate of 50 to 60%.
                gain = jnp.where(index < warmup, (index + 1.0) ** -0.5, 0)
                return (state, carry[1] * jnp.exp(gain * (info.acceptance_rate - 0.55))), None

            def kept(carry: tuple, indices: Any) -> tuple[tuple, Any]:
                carry = jax.lax.scan(step, carry, indices)[0]
                return carry, carry[0].position

            first = (marginal.init(jnp.zeros(len(X)), target, spectrum.U_t), jnp.array(0.5))
            indices = jnp.arange(warmup + draws).reshape(-1, thin)
            return jax.lax.scan(kept, first, indices)[1][warmup // thin :]

        return {"f": np.asarray(jax.pmap(chain)(jax.random.split(jax.random.key(seed), CHAINS)))}

    return run


def main(name: str, problem_index: str, seed: str, folder: str, output: str) -> None:
    run = {"gibbs": gibbs, "nuts": nuts, "mgrad": mgrad}[name]()
    problem = PROBLEMS[int(problem_index)]
    arrays = problem.arrays(Path(folder))
    began = time.perf_counter()
    draws = run(problem, *arrays, int(seed))
    np.savez(output, seconds=time.perf_counter() - began, **draws)


if __name__ == "__main__":
    main(*sys.argv[1:])
