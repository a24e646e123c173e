"""Noise that varies with X: cavi on the motorcycle data, and svi beside GPflow on protein.

Each run on protein is stored as it ends. The same command resumes after an interruption.
"""

import argparse
import dataclasses
import json
import math
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
from scipy import special, stats
from sklearn.model_selection import KFold

import autoconj
import likelihood_zoo as zoo
from benchmarks import common
from benchmarks.peers.contenders import INDUCING, Contender
from benchmarks.peers.environments import DEFAULT_FOLDER
from benchmarks.peers.runs import Curve, run

FOLDS = 10
OURS = Contender("autoconj svi", "autoconj", {})
GPFLOW = Contender(
    "GPflow",
    "gpflow",
    {"batch": 1024, "sparse": True, "precision": "float32", "nodes": 5},
    [{"natural": natural, "adam": adam} for natural in (0.03, 0.1) for adam in (0.02, 0.06)],
    pilot_steps=600,
)


def parse(argv: list[str] | None) -> argparse.Namespace:
    parser = common.parser(__doc__)
    add = parser.add_argument
    add("--seeds", type=int, default=3, help="each sets the folds and the split")
    add("--seconds", type=float, default=60.0, help="training time of each run on protein")
    add("--pilot-steps", type=int, default=GPFLOW.pilot_steps, help="to choose GPflow's step sizes")
    add("--envs", type=Path, default=DEFAULT_FOLDER, help="folder of the peers' environments")
    add("--curves", type=Path, default=common.STORED_RUNS, help="stored runs")
    add("--again", action="store_true", help="repeat our runs, even if they are stored")
    return parser.parse_args(argv)


def cross_validated(likelihood: Any, X: np.ndarray, y: np.ndarray, seed: int) -> float:
    """The mean held-out log density of default `cavi` fits."""
    scores = np.empty(len(y))
    for train, test in KFold(FOLDS, shuffle=True, random_state=seed).split(X):
        fit = autoconj.cavi(autoconj.GP(likelihood), X[train], y[train])
        scores[test] = fit.log_density(X[test], y[test])
    return float(scores.mean())


def motorcycle_table(args: argparse.Namespace) -> str:
    X, y = common.load(args.data, "motorcycle")
    likelihoods, rows = (zoo.gaussian(), zoo.heteroscedastic_gaussian()), []
    for seed in range(args.seeds):
        constant, varying = (cross_validated(own, X, y, seed) for own in likelihoods)
        rows.append([seed, *(f"{score:.3f}" for score in (constant, varying, varying - constant))])
    return common.table(["seed", "constant noise", "varying noise", "gain"], rows)


def score(y: np.ndarray, mean: np.ndarray, variance: np.ndarray, _: float) -> float:
    """The negative log predictive density. f is integrated out exactly, and s on a grid."""
    (f, s), (of_f, of_s) = mean.reshape(-1, 2).T, np.maximum(variance, 0).reshape(-1, 2).T
    z = np.linspace(-7, 7, 113)[:, None]
    deviation = np.sqrt(of_f + np.exp(2 * (s + np.sqrt(of_s) * z)))
    terms = stats.norm.logpdf(y, f, deviation) + special.log_softmax(-(z**2) / 2, axis=0)
    return float(-np.mean(special.logsumexp(terms, axis=0)))


def stored_run(
    args: argparse.Namespace, who: Contender, steps: dict[str, Any], seed: int, **limits: float
) -> Curve:
    name = "_".join(map(str, ["varying", who.library, *steps.values(), *limits.values(), seed]))
    path = args.curves / f"{name}.json"
    if not path.exists() or (args.again and who is OURS):
        places = {"data": args.data, "envs": args.envs, "package": __package__}
        curve = run(who, steps, "protein", seed, score_real=score, **places, **limits)
        common.store(path, dataclasses.asdict(curve))
        print(f"{name}: {curve.best:.4f} {curve.failure or curve.retried}", flush=True)
    return Curve(**json.loads(path.read_text()))


def protein_blocks(args: argparse.Namespace) -> list[str]:
    pilot = partial(stored_run, args, GPFLOW, seed=0, seconds=math.inf, max_steps=args.pilot_steps)
    steps = min(GPFLOW.grid, key=lambda steps: (bool(pilot(steps).failure), pilot(steps).best))
    rows, ratios = [], []
    for seed in range(args.seeds):
        ours = stored_run(args, OURS, {}, seed, seconds=args.seconds)
        peer = stored_run(args, GPFLOW, steps, seed, seconds=args.seconds)
        if peer.failure:
            rows.append([seed, f"failed: {peer.failure}", *[""] * 6])
            continue
        theirs, own = peer.time_to(peer.best), ours.time_to(peer.best)
        ratios.append(theirs / own)
        scores = [f"{peer.best:.4f}", theirs, own, ratios[-1], f"{ours.final:.4f}", ours.duration]
        rows.append([seed, *scores, peer.retried or "no"])
    header = ["seed", "GPflow's best score", "its time, s", "our time to it, s", "ratio"]
    header += ["our final score", "our whole fit, s", "GPflow retried with"]
    text = (
        f"Both learn {INDUCING} inducing points for each latent function, from an ARD RBF kernel "
        "and a constant mean. A score is the negative log predictive density of 4,000 held-out "
        "rows, for standardised y; lower is better. Times count compilation. autoconj runs with "
        "its defaults and `neighbours=0` on raw data. GPflow gets standardised data and k-means "
        f"at no charge, and runs for {args.seconds:g} s in float32, with natural gradients and "
        f"{GPFLOW.settings['nodes']} quadrature nodes a latent. Its step sizes (natural "
        f"{steps['natural']}, Adam {steps['adam']}) are the best of {len(GPFLOW.grid)} pairs in "
        f"pilot runs of {args.pilot_steps} steps, and decay along a cosine. The length of our "
        "inducing points' steps, for several latents, was chosen on another split of these data."
    )
    ending = [f"The median ratio is {median(ratios):.1f}."] if ratios else []
    return [text, common.table(header, rows), *ending]


def main(argv: list[str] | None = None) -> None:
    args = parse(argv)
    common.write_report(
        "heteroscedastic",
        "Noise that varies with X",
        "Command: `python -m benchmarks.heteroscedastic --data DIR`",
        "## Motorcycle",
        f"The mean held-out log density of default `cavi` in {FOLDS}-fold cross-validation, in "
        "nats a row; higher is better.",
        motorcycle_table(args),
        "## Protein",
        *protein_blocks(args),
        out=args.out,
    )


if __name__ == "__main__":
    main()
