"""Tables and score-against-time plots from the runs that have ended."""

import math
from collections.abc import Callable
from pathlib import Path
from statistics import median

from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullFormatter

from benchmarks import common
from benchmarks.peers.contenders import CONTENDERS, INDUCING
from benchmarks.peers.runs import Curve
from benchmarks.peers.tuning import chosen_steps

# Data set -> contender -> seed -> curve. autoconj is the first contender.
Curves = dict[str, dict[str, dict[int, Curve]]]

SCORE_MARGIN = 0.01
# A busy moment can fill one of our short runs, while a peer's minute averages over many.
OUR_REPEATS = 3

_SETTING = (
    "A score is the held-out negative log predictive density, for standardised y; lower is "
    "better. The likelihood is Student-t (ν = 3) or logistic, the kernel an ARD RBF, and the mean "
    "a constant. Each run has a fresh process. Times count compilation and leave out imports and "
    "scoring. autoconj runs with its defaults on raw data; the peers get standardised data. "
    "Each figure is a median over seeds, and a seed sets the split. Each of our runs is "
    f"made {OUR_REPEATS} times, and the one of median length is kept."
)


def write_svi(curves: Curves, seconds: float, out: Path) -> None:
    """Our time to the best score that each peer showed within its `seconds`."""

    def row(ours: list[Curve], theirs: list[Curve]) -> list[object]:
        pairs = list(zip(ours, theirs, strict=True))
        times = [us.time_to(peer.best) for us, peer in pairs]
        own = [peer.time_to(peer.best) for peer in theirs]
        return [
            f"{median(peer.best for peer in theirs):.4f}",
            f"{median(us.final for us in ours):.4f}",
            _time(median(times)),
            _ratio([seconds] * len(times), times),
            _ratio(own, times),
        ]

    header = ["peer's score", "our final score", "our time to the peer's score"]
    header += [f"{seconds:g} s ÷ our time", "peer's time to it ÷ our time"]
    text = (
        f"All use {INDUCING} inducing points. The peers get theirs from k-means at no charge, "
        "while our time includes finding ours. A peer's score is the best that it showed at any "
        f"time in {seconds:g} s. If it got there early or stopped early, the last column is the "
        "fairer ratio. Step sizes are the best of a small grid in short pilot runs, and stay "
        "constant after a short ramp, except in the row with decay. GPyTorch and GPJax learn the "
        "kernel on the log scale, and GPJax's kernel is computed by one matrix product; neither "
        "is their default."
    )
    _write("svi", "Sparse variational inference beside its peers", text, header, row, curves, out)


def write_cavi(curves: Curves, out: Path) -> None:
    """Both sides' time to within `SCORE_MARGIN` of the peer's final score."""

    def row(ours: list[Curve], theirs: list[Curve]) -> list[object]:
        targets = [peer.final + SCORE_MARGIN for peer in theirs]
        times, own = (list(map(Curve.time_to, side, targets)) for side in (ours, theirs))
        whole, own_whole = ([curve.duration for curve in side] for side in (ours, theirs))
        return [
            f"{median(peer.final for peer in theirs):.3f}",
            f"{median(us.final for us in ours):.3f}",
            _time(median(own)),
            _time(median(times)),
            _ratio(own, times),
            _time(median(own_whole)),
            _time(median(whole)),
        ]

    header = ["peer's final score", "our final score", "peer's time to it", "our time to it"]
    header += ["ratio", "peer's whole run", "our whole fit"]
    text = (
        f"A time to a score is the first moment within {SCORE_MARGIN} of the peer's final score. "
        "With one lengthscale a column these small sets can be overfitted, so that moment can come "
        "well before either fit ends. The natural-gradient run has no stopping rule and uses all "
        "the time it is given."
    )
    _write("cavi", "cavi beside GPflow's VGP", text, header, row, curves, out)


def _write(
    method: str,
    title: str,
    text: str,
    header: list[str],
    row: Callable[[list[Curve], list[Curve]], list[object]],
    curves: Curves,
    out: Path,
) -> None:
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
                rows.append([dataset, label, *row([ours[seed] for seed in seeds], theirs)])
    if not rows:
        print(f"No pair of {method} runs has ended, so there is nothing to report.")
        return
    out.mkdir(parents=True, exist_ok=True)
    _plot(curves, out / f"peers_{method}.png")
    about = ["version", "seeds", "step sizes", "steps", "set-up left out", "stopped early"]
    common.write_report(
        f"peers_{method}",
        title,
        f"Command: `python -m benchmarks.peers --data DIR --only {method}`",
        _SETTING,
        text,
        common.table(["data", "peer", *header], rows),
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
        _time(median(curve.set_up for curve in curves)),
        "; ".join(curve.failure for curve in curves if curve.failure) or "no",
    ]


def _time(seconds: float) -> str:
    return f"{seconds:.2f} s" if math.isfinite(seconds) else "never"


def _ratio(theirs: list[float], ours: list[float]) -> str:
    pairs = zip(theirs, ours, strict=True)
    ratio = median(peer / us if math.isfinite(us) else 0.0 for peer, us in pairs)
    if math.isinf(ratio):
        return "the peer failed"
    return f"{ratio:.1f}" if ratio else "we lose"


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
