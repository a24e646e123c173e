"""One run of one sampler for a given time, in a process of its own: two chains on two cores.

The clock starts after the imports, so compilation and warm-up are counted.
"""

import _thread
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.samplers.problems import DEGREES_OF_FREEDOM, JITTER, PROBLEMS, WARMUP, Problem

CHAINS = 2
_MOST_STORED = 1.5e8  # gibbs keeps every value of f, and so stops early at 1.2 GB
_BLOCK, _SECONDS_A_BLOCK = 4096, 0.2  # enough to hide Python's overhead, and to stop on time

# From a problem, X, y, the lengthscale, the seed and the deadline to (chains, draws, watched).
Run = Callable[[Problem, np.ndarray, np.ndarray, float, int, float], np.ndarray]
NO_DRAWS = np.zeros((CHAINS, 0, 0))


def gibbs() -> Run:
    import autoconj
    from benchmarks.samplers.ours import model_for

    sample, _ = autoconj.gibbs, autoconj.Likelihood

    def run(
        problem: Problem, X: np.ndarray, y: np.ndarray, length: float, seed: int, deadline: float
    ) -> np.ndarray:
        options: dict[str, Any] = {"learn": problem.learn, "chains": CHAINS, "seed": seed}
        options |= {"warmup": WARMUP["gibbs"], "draws": int(_MOST_STORED / CHAINS / len(X))}
        # Ctrl-C makes gibbs return the draws so far. A shell's background job would ignore it.
        signal.signal(signal.SIGINT, signal.default_int_handler)
        timer = threading.Timer(deadline - time.perf_counter(), _thread.interrupt_main)
        timer.start()
        try:
            with warnings.catch_warnings(record=True) as given:
                draws = sample(model_for(problem, length), X, y, **options).draws
        except KeyboardInterrupt:
            return NO_DRAWS
        finally:
            timer.cancel()
        if any("before it kept a draw" in str(warning.message) for warning in given):
            return NO_DRAWS
        if problem.learn:
            return np.log(np.dstack([draws["kernel.variance"], draws["kernel.lengthscale"]]))
        return draws["f"][..., problem.watched_rows(len(X))]

    return run


def _peer_setup() -> Callable[[Problem, Any, Any], Any]:
    """Float64, and the log likelihood in NumPyro's distributions."""
    jax.config.update("jax_enable_x64", True)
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


def _until(
    deadline: float, step: Callable, watched: Callable, states: list[Any], warmup: int
) -> np.ndarray:
    """Run a chain from each state on a thread of its own, in compiled blocks."""

    @jax.jit
    def advance(state: Any, count: int) -> tuple[Any, Any]:
        def iterate(index: Any, carry: tuple[Any, Any]) -> tuple[Any, Any]:
            state = step(carry[0])
            return state, carry[1].at[index].set(watched(state))

        return jax.lax.fori_loop(
            0, count, iterate, (state, jnp.zeros((_BLOCK, watched(state).size)))
        )

    def chain(state: Any) -> np.ndarray:
        blocks, count = [np.zeros((0, watched(state).size))], 1
        while (began := time.perf_counter()) < deadline:
            state, rows = advance(state, count)
            blocks.append(np.asarray(rows)[:count])
            pace = _SECONDS_A_BLOCK / (time.perf_counter() - began)
            count = int(np.clip(count * min(pace, 4), 1, _BLOCK))
        return np.concatenate(blocks)[warmup:]

    # Weak types would compile `advance` twice, and so would two threads that both came first.
    states = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.asarray(leaf).dtype), states)
    advance(states[0], 0)
    with ThreadPoolExecutor(CHAINS) as pool:
        draws = list(pool.map(chain, states))
    return np.stack([own[: min(map(len, draws))] for own in draws])


def nuts() -> Run:
    log_likelihood = _peer_setup()
    import numpyro
    from numpyro.distributions import LogNormal, Normal
    from numpyro.infer import NUTS

    def run(
        problem: Problem, X: np.ndarray, y: np.ndarray, length: float, seed: int, deadline: float
    ) -> np.ndarray:
        if not problem.learn:
            # Along K's eigenvectors the posterior is nearly independent, as a diagonal mass needs.
            values, vectors = np.linalg.eigh(_covariance(X, problem.variance, length))
            held = vectors * np.sqrt(values)

        def whitened() -> None:
            if problem.learn:
                variance = numpyro.sample("variance", LogNormal(np.log(problem.variance)))
                scale = numpyro.sample("lengthscale", LogNormal(np.log(length)))
            root = jnp.linalg.cholesky(_covariance(X, variance, scale)) if problem.learn else held
            f = root @ numpyro.sample("white", Normal().expand([len(X)]))
            numpyro.factor("y", log_likelihood(problem, y, f))

        def watched(state: Any) -> Any:
            if problem.learn:  # NumPyro moves their logarithms
                return jnp.stack([state.z["variance"], state.z["lengthscale"]])
            return held[problem.watched_rows(len(X))] @ state.z["white"]

        kernel, warmup = NUTS(whitened), WARMUP["NUTS"]
        first = jax.jit(lambda key: kernel.init(key, warmup, model_args=(), model_kwargs={}))
        states = [first(key) for key in jax.random.split(jax.random.PRNGKey(seed), CHAINS)]
        return _until(deadline, lambda state: kernel.sample(state, (), {}), watched, states, warmup)

    return run


def mgrad() -> Run:
    log_likelihood = _peer_setup()
    from blackjax.mcmc import marginal_latent_gaussian as marginal

    def run(
        problem: Problem, X: np.ndarray, y: np.ndarray, length: float, seed: int, deadline: float
    ) -> np.ndarray:
        spectrum = marginal.svd_from_covariance(_covariance(X, problem.variance, length))
        kernel, warmup = marginal.build_kernel(spectrum), WARMUP["mGrad"]

        def target(f: Any) -> Any:
            return log_likelihood(problem, y, f)

        def step(carry: tuple) -> tuple:
            state, size, key, index = carry
            state, info = kernel(jax.random.fold_in(key, index), state, target, size)
            # Its authors advise an acceptance rate of 50 to 60%.
            gain = jnp.where(index < warmup, (index + 1.0) ** -0.5, 0)
            return state, size * jnp.exp(gain * (info.acceptance_rate - 0.55)), key, index + 1

        def watched(carry: tuple) -> Any:
            return carry[0].position[problem.watched_rows(len(X))]

        first = jax.jit(lambda: marginal.init(jnp.zeros(len(X)), target, spectrum.U_t))()
        states = [
            (first, 0.5, key, 0) for key in jax.random.split(jax.random.PRNGKey(seed), CHAINS)
        ]
        return _until(deadline, step, watched, states, warmup)

    return run


def main(name: str, problem_name: str, seed: str, seconds: str, folder: str, output: str) -> None:
    run, problem = {"gibbs": gibbs, "NUTS": nuts, "mGrad": mgrad}[name](), PROBLEMS[problem_name]
    arrays = problem.arrays(Path(folder))
    began = time.perf_counter()
    draws = run(problem, *arrays, int(seed), began + float(seconds))
    np.savez(output, seconds=time.perf_counter() - began, draws=draws)


if __name__ == "__main__":
    main(*sys.argv[1:])
