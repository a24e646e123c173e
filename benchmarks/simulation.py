"""Small problems drawn from known models, in NumPy and SciPy alone."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special, stats
from scipy.spatial.distance import cdist

import likelihood_zoo as zoo
from autoconj import GP, kernels

HELD_OUT = 100
# Problems in a run of this many share their model and nearly their size, so they compile once.
SHARING = 6
ROWS = ((15, 64),) * 4 + ((65, 96), (65, 96), (97, 128), (161, 192))

Values = dict[str, object]


class Simulated(NamedTuple):
    """The last `HELD_OUT` rows are for scoring."""

    likelihood: str
    kernel: str
    model: GP  # with every value unset
    truth: Values  # by dotted name
    X: np.ndarray
    f: np.ndarray
    y: np.ndarray
    known: dict[str, float]


def _between(rng: np.random.Generator, low: float, high: float, size: int | None = None):
    """Uniform on the log scale."""
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def _contaminated(rng: np.random.Generator, size: int) -> np.ndarray:
    return rng.normal(size=size) * np.where(rng.random(size) < 0.15, 8.0, 1.0)


# name: the parameter that is its scale, its other true values, and draws at scale 1
NOISES: dict[str, tuple[str, Values, Callable]] = {
    "gaussian": ("sigma", {}, lambda rng, n: rng.normal(size=n)),
    "student_t": ("sigma", {"nu": 2.5}, lambda rng, n: rng.standard_t(2.5, n)),
    "cauchy": ("sigma", {}, lambda rng, n: rng.standard_cauchy(n)),
    "laplace": ("beta", {}, lambda rng, n: rng.laplace(size=n)),
    "logistic_noise": ("sigma", {}, lambda rng, n: rng.logistic(size=n)),
    "exponential_power": (
        "sigma",
        {"shape": 1.3},
        lambda rng, n: stats.gennorm.rvs(1.3, size=n, random_state=rng),
    ),
    "contaminated_normal": ("sigma", {"epsilon": 0.15, "inflation": 8.0}, _contaminated),
}
COUNTS = ("poisson", "negative_binomial", "binomial")
LABELS = ("logistic", "probit", "ordinal_probit")
LIKELIHOODS = (*NOISES, *COUNTS, *LABELS, "stochastic_volatility", "negative_binomial")

# terms and factors: the numbers of columns that it is tried with
KERNELS = {
    "RBF": (1, 2, 5, 20),
    "Matern32": (1, 3, 10),
    "Matern12": (1, 2),
    "RationalQuadratic": (1, 3),
    "RBF + Linear": (1, 4),
    "RBF + RBF": (1, 2),
    "Periodic": (1,),
    "Matern52 + Periodic": (1,),
    "Periodic + Periodic": (1,),
    "RBF + RBF * Periodic": (1,),
    "Matern52": (2, 8),
}
_CORRELATIONS = {
    "RBF": lambda d: np.exp(-(d**2) / 2),
    "Matern12": lambda d: np.exp(-d),
    "Matern32": lambda d: (1 + 3**0.5 * d) * np.exp(-(3**0.5) * d),
    "Matern52": lambda d: (1 + 5**0.5 * d + 5 * d**2 / 3) * np.exp(-(5**0.5) * d),
    "RationalQuadratic": lambda d: 1 / (1 + d**2 / 2),
}


def simulate(seed: int) -> Simulated:
    """The problem with this number."""
    group = seed // SHARING
    shared, rng = np.random.default_rng([0, group]), np.random.default_rng([1, seed])
    name, form = LIKELIHOODS[group % len(LIKELIHOODS)], list(KERNELS)[group % len(KERNELS)]
    columns, (fewest, most) = shared.choice(KERNELS[form]), shared.choice(ROWS)
    rows = int(rng.integers(fewest, most + 1))
    unit = rng.random((rows + HELD_OUT, columns))
    if columns == 1 and rng.random() < 0.5:
        unit[:rows, 0] = np.linspace(0, 1, rows)
    widths = _between(rng, 1e-3, 1e4, columns)
    X = (unit + rng.choice([0, 100])) * widths

    if name in NOISES:
        amplitude = _between(rng, 1e-4, 1e5)
    else:
        amplitude = _between(rng, 0.7, 4) if name in LABELS else _between(rng, 0.1, 1.5)
    kernel, covariance, truth = _prior(form, X, widths, rows, amplitude**2, rng)
    values, vectors = np.linalg.eigh(covariance)
    centred = vectors @ (np.sqrt(np.maximum(values, 0)) * rng.normal(size=len(X)))
    level, y, own, known = _observe(name, centred, amplitude, rows, rng)
    truth |= {"mean.constant": level} | {f"likelihood.{key}": v for key, v in own.items()}
    truth = {key: np.asarray(value, float) for key, value in truth.items()}
    return Simulated(name, form, GP(_declared(name), kernel), truth, X, level + centred, y, known)


@cache
def _declared(name: str):
    return zoo.ordinal_probit(4) if name == "ordinal_probit" else getattr(zoo, name)()


def _prior(
    form: str,
    X: np.ndarray,
    widths: np.ndarray,
    rows: int,
    variance: float,
    rng: np.random.Generator,
) -> tuple[kernels.Kernel, np.ndarray, Values]:
    """The kernel with its values unset, the true covariance, and the true values."""
    terms = [term.split(" * ") for term in form.split(" + ")]
    shares = _between(rng, 0.05, 1, len(terms))
    built, covariance, truth = [], 0.0, {}
    for i, (factors, share) in enumerate(zip(terms, shares / shares.sum(), strict=True)):
        prefix = f"kernel.{i}" if len(terms) > 1 else "kernel"
        product = 1.0
        for j, kind in enumerate(factors):
            name = f"{prefix}.{j}" if len(factors) > 1 else prefix
            matrix, own = _factor(kind, X, widths, rows, len(factors) > 1, rng)
            if j == 0:
                own["variance"] = share * variance * own.get("variance", 1.0)
            truth |= {f"{name}.{key}": value for key, value in own.items()}
            product = product * matrix
        parts = [getattr(kernels, kind)() for kind in factors]
        built.append(kernels.Product(*parts) if len(parts) > 1 else parts[0])
        covariance = covariance + share * variance * product
    return sum(built), covariance, truth


def _factor(
    kind: str,
    X: np.ndarray,
    widths: np.ndarray,
    rows: int,
    is_envelope: bool,
    rng: np.random.Generator,
) -> tuple[np.ndarray, Values]:
    """One kernel's matrix at about unit variance, and its true values."""
    if kind == "Linear":
        variance = 12 / (len(widths) * widths**2)
        features = (X - X[:rows].mean(axis=0)) * np.sqrt(variance)
        return features @ features.T, {"variance": variance}
    if kind == "Periodic":
        period, length = widths / _between(rng, 2.5, max(3, rows / 6)), _between(rng, 0.6, 2, 1)
        matrix = np.exp(-2 * np.sin(np.pi * (X - X.T) / period) ** 2 / length**2)
        return matrix, {"period": period, "lengthscale": length}
    # Up to four columns matter, and the shortest lengthscale is about the distance between rows.
    relevant = rng.permutation(len(widths)) < rng.integers(1, 5)
    shortest = 0.3 if is_envelope else min(0.5, 1.5 * rows ** (-1 / relevant.sum()))
    lengths = widths * np.where(relevant, _between(rng, shortest, 1.5, len(widths)), 30.0)
    return _CORRELATIONS[kind](cdist(X / lengths, X / lengths)), {"lengthscale": lengths}


def _observe(
    name: str, centred: np.ndarray, amplitude: float, rows: int, rng: np.random.Generator
) -> tuple[float, np.ndarray, Values, dict[str, float]]:
    """The mean of f, y, the likelihood's true values, and its known quantities."""
    size = len(centred)
    if name in NOISES:
        scale_name, shapes, draw = NOISES[name]
        level, scale = amplitude * rng.choice([0, 3, 1000]), amplitude * _between(rng, 0.02, 1)
        return level, level + centred + scale * draw(rng, size), {scale_name: scale, **shapes}, {}
    if name == "stochastic_volatility":
        level = rng.uniform(-8, 8)
        return level, np.exp(level + centred) * rng.normal(size=size), {}, {}
    if name == "binomial":
        level, trials = rng.uniform(-4, 2), round(_between(rng, 2, 1e5))
        return level, rng.binomial(trials, special.expit(level + centred)), {}, {"trials": trials}
    if name in COUNTS:
        level, shape = np.log(_between(rng, 0.3, 1e6)), _between(rng, 1, 300)
        rate = np.exp(level + centred)
        if name == "poisson":
            return level, rng.poisson(rate), {}, {}
        return level, rng.negative_binomial(shape, shape / (shape + rate)), {"shape": shape}, {}
    noisy = centred + (rng.logistic(size=size) if name == "logistic" else rng.normal(size=size))
    if name == "ordinal_probit":
        cuts = np.quantile(noisy[:rows], [0.25, 0.5, 0.8])
        gaps = dict(zip(("gap1", "gap2"), np.diff(cuts), strict=True))
        return -1 - cuts[0], np.searchsorted(cuts, noisy), gaps, {}
    cut = np.quantile(noisy[:rows], 1 - _between(rng, max(0.04, 2 / rows), 0.5))
    return -cut, noisy > cut, {}, {}
