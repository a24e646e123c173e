"""Tables and score-against-time plots from the runs that have ended."""

import math
from pathlib import Path
from statistics import median

from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullFormatter

from benchmarks import common
from benchmarks.peers.contenders import CONTENDERS, INDUCING, UNSEEN
from benchmarks.peers.runs import Curve
from benchmarks.peers.tuning import chosen_steps

# Data set -> contender -> seed -> curve. autoconj is the first contender.
Curves = dict[str, dict[str, dict[int, Curve]]]

SCORE_MARGIN = 0.01
# A decaying schedule is slow to finish, so a peer also gets a short one, and the better counts.
SCHEDULES = (0.25, 1.0)

_TITLES = {"svi": "svi beside other sparse GPs", "cavi": "cavi beside GPflow's VGP"}
_SETTING = (
    "A score is the held-out negative log predictive density, for standardised y; lower is "
    "better. The likelihood is Student-t (ν = 3) or logistic, the kernel an ARD RBF, and the mean "
    "a constant. Each run has a fresh process. Times count compilation and leave out imports and "
    "scoring. autoconj runs once, with its defaults, on raw data; the peers get standardised data."
    "\n\n"
    f"The target is {SCORE_MARGIN} above the best score of whichever side ends worse, so both "
    "reach it. The ratio is the peer's own time to the target over ours. Each figure is a median "
    "over seeds, with the range in brackets, and a seed sets the split."
    "\n\n"
    "Where a peer has step sizes, they are the best of a small grid in pilot runs on the same "
    "data, and they decay along a cosine. It runs two such schedules, of {short:g} and {long:g} s, "
    "and the one that reaches the target first counts. A run that fails is repeated in float64, "
    "and then with shorter natural steps, at no charge. One that still fails yields no ratio."
)
_ABOUT = {
    "svi": f"All learn {INDUCING} inducing points (`neighbours=0`), and start in float32. The "
    "peers get their first points from k-means at no charge, while our time includes finding ours. "
    "They learn the kernel on the log scale, GPJax's kernel is one matrix product, and GPflow "
    "takes one gradient a step for both optimisers; none of these is their default. Our defaults "
    f"were chosen without {' and '.join(UNSEEN)}, and with the other sets in view.",
    "cavi": "With one lengthscale a column these small sets can be overfitted, so the target can "
    "be reached well before either fit ends.",
}
_HEADER = ["seeds", "ratio", "peer's time, s", "our time, s", "peer's best score", "our best score"]


def _row(ours: list[Curve], theirs: list[Curve]) -> list[object]:
    pairs = [(us, peer) for us, peer in zip(ours, theirs, strict=True) if not peer.failure]
    if not pairs:
        return [0, "the peer failed", *[""] * 4]
    targets = [max(us.best, peer.best) + SCORE_MARGIN for us, peer in pairs]
    sides = list(zip(*pairs, strict=True))
    our_times, peer_times = (list(map(Curve.time_to, side, targets)) for side in sides)
    ratios = [peer / us for peer, us in zip(peer_times, our_times, strict=True)]
    scores = [f"{median(curve.best for curve in side):.3f}" for side in reversed(sides)]
    spreads = [common.spread(values, ".1f") for values in (ratios, peer_times, our_times)]
    return [len(pairs), *spreads, *scores]


def write(method: str, curves: Curves, seconds: float, out: Path) -> None:
    """The report on `method`, and its plot."""
    rows, details = [], []
    for dataset, by_contender in curves.items():
        ours = by_contender[method]
        for name, runs in by_contender.items():
            seeds = sorted(runs.keys() & ours.keys())
            if not seeds:
                continue
            theirs, label = [runs[seed] for seed in seeds], CONTENDERS[name].label
            details.append([dataset, label, *_details(name, dataset, theirs)])
            if name != method:
                rows.append([dataset, label, *_row([ours[seed] for seed in seeds], theirs)])
    if not rows:
        print(f"No pair of {method} runs has ended, so there is nothing to report.")
        return
    out.mkdir(parents=True, exist_ok=True)
    _plot(curves, out / f"peers_{method}.png")
    about = ["version", "seeds", "step sizes", "steps", "set-up left out", "retried with", "failed"]
    common.write_report(
        f"peers_{method}",
        _TITLES[method],
        f"Command: `python -m benchmarks.peers --data DIR --only {method} --seconds {seconds:g} "
        f"--datasets {' '.join(curves)}`",
        _SETTING.format(short=SCHEDULES[0] * seconds, long=seconds),
        _ABOUT[method],
        common.table(["data", "peer", *_HEADER], rows),
        f"![Held-out score against training time](peers_{method}.png)",
        "Set-up is the symbolic derivation of our likelihood, and PyTorch's late imports.",
        common.table(["data", "run", *about], details),
        out=out,
    )


def _details(name: str, dataset: str, curves: list[Curve]) -> list[object]:
    steps = chosen_steps(name, dataset) or {}
    return [
        curves[0].version,
        len(curves),
        ", ".join(f"{key} {value}" for key, value in steps.items()) or "defaults",
        f"{median(max(curve.steps, default=0) for curve in curves):,.0f}",
        f"{median(curve.set_up for curve in curves):.2f} s",
        "; ".join(curve.retried for curve in curves if curve.retried) or "no",
        "; ".join(curve.failure for curve in curves if curve.failure) or "no",
    ]


def _plot(curves: Curves, path: Path) -> None:
    rows = math.ceil(len(curves) / 2)
    figure = Figure(figsize=(10, 3.4 * rows + 0.6), layout="constrained")
    lines = {}
    for position, (dataset, by_contender) in enumerate(curves.items(), start=1):
        axes = figure.add_subplot(rows, min(len(curves), 2), position)
        ends = []
        for colour, (name, runs) in enumerate(by_contender.items()):
            for curve in (curve for curve in runs.values() if curve.scores):
                style = {"color": f"C{colour}", "linewidth": 1.0 if colour else 2.0, "marker": "."}
                (lines[CONTENDERS[name].label],) = axes.plot(curve.seconds, curve.scores, **style)
                ends += [curve.best, curve.final]
        if ends:
            span = max(max(ends) - min(ends), 0.02)
            axes.set_ylim(min(ends) - 0.1 * span, max(ends) + span)
        axes.set(title=dataset, xscale="log", xlabel="seconds", ylabel="held-out score")
        axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.grid(which="both", alpha=0.25)
    figure.legend(lines.values(), lines.keys(), loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(path, dpi=110)
