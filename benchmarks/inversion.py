"""The cost of a Gibbs sweep at n = 500 with ω drawn by inversion, against direct samplers."""

import time
import warnings

import numpy as np

import autoconj
import likelihood_zoo as zoo
from benchmarks import common

REPEATS = 2


def sweep_times(
    models: list[autoconj.GP], X: np.ndarray, y: np.ndarray, sweeps: int, seed: int
) -> np.ndarray:
    """Milliseconds a sweep for each model: long runs less short ones, in turn, the best of each."""

    def run(model: autoconj.GP, thin: int) -> float:
        began = time.perf_counter()
        options = {"draws": 10, "warmup": 0, "chains": 1, "thin": thin, "progress": False}
        autoconj.gibbs(model, X, y, learn=False, plain=True, seed=seed, **options)
        return time.perf_counter() - began

    thinning = (1, 1 + sweeps // 10)
    for model in models:
        run(model, 1)  # compiles
    times = [[[run(m, thin) for thin in thinning] for m in models] for _ in range(REPEATS)]
    short, long = np.min(times, axis=0).T
    return 1000 * (long - short) / (10 * (thinning[1] - 1))


def main(argv: list[str] | None = None) -> None:
    options = common.parser(__doc__)
    options.add_argument("--rows", type=int, default=500)
    options.add_argument(
        "--sweeps", type=int, default=200, help="sweeps in a timed run, 10 or more"
    )
    options.add_argument("--seeds", type=int, default=3)
    args = options.parse_args(argv)
    warnings.simplefilter("ignore", autoconj.ConvergenceWarning)

    X, y = (common.standardise(part[: args.rows]) for part in common.load(args.data, "boston"))
    kernel = autoconj.kernels.RBF(variance=1.0, lengthscale=3.0)
    runs: list[list[tuple]] = [[] for _ in range(args.seeds)]
    for name, likelihood, target in (
        ("Student-t", zoo.student_t(nu=4.0, sigma=0.2), y),
        ("Laplace", zoo.laplace(beta=0.2), y),
        ("Matérn 3/2", zoo.matern32(rho=0.2), y),
        ("logistic", zoo.logistic(), y > 0),
    ):
        models = [
            autoconj.GP(own, kernel, "zero")
            for own in (likelihood, autoconj.by_inversion(likelihood))
        ]
        for seed, rows in enumerate(runs):
            direct, general = sweep_times(models, X, target, args.sweeps, seed)
            rows.append((name, direct, general, general / direct))
    common.write_report(
        "inversion",
        "The general route against direct samplers",
        f"One plain `gibbs(learn=False)` sweep on {len(y)} rows of Boston housing, compilation "
        "left out. The logistic labels say whether the price is above its mean.",
        common.spread_note(args.seeds),
        common.table_of_spreads(("likelihood", "direct (ms)", "general route (ms)", "ratio"), runs),
        "Command: `python -m benchmarks.inversion --data DIR`.",
        out=args.out,
    )


if __name__ == "__main__":
    main()
