"""The report, from whichever runs are stored."""

from itertools import product
from pathlib import Path
from typing import Any

from benchmarks import common
from benchmarks.neighbours import agreement
from benchmarks.neighbours.problems import PROBLEMS

Records = dict[str, dict[str, Any]]

_METHOD = """
Command: `python -m benchmarks.neighbours --data DIR`

Each run has a fresh process, and goes from raw X to held-out predictions and log densities, with
compilation counted. Imports and the declaration of the likelihood are not. A figure is the median
over seeds, with the range in brackets. The held-out rows are the same for all: a seed sets `svi`'s
batches, LightGBM's validation rows and GPBoost's order of rows. Ours is the default
`svi` with Student-t noise or the logistic, and the release is the same call. Lower is better.
Our result keeps its last marginals of f, so, like a peer, it computes them once for both.
"New rows" leaves out held-out rows that repeat a training row exactly, in X and y.
"""
_SETTINGS = """
- Demand is half-hourly electricity demand against time, with a random fifth held out. Satellite
  holds out the cells under another day's clouds, and every GP has a linear mean there. The others
  hold out 4,000 random rows, and their y is standardised.
- Diamonds (log price), humidity (hourly, at three airports) and skin (pixel colours, many of them
  repeated) were chosen after the defaults of `svi` were fixed. Those defaults were chosen on
  validation rows, taken from the training rows of the other six.
- LightGBM has all cores and 127 leaves, and stops early on a tenth of the rows. Its errors are a
  Student-t fitted to those rows' residuals.
- GPBoost has Gaussian noise and its default Vecchia approximation, on all cores. Its kernel is
  Matérn 3/2 with one lengthscale a column; on satellite, Matérn 1/2.
"""
_AGREEMENT = f"""
## Against dense `cavi`

f is a Matérn 1/2 process in two columns, with variance 2 and lengthscale 1.5, at {agreement.ROWS:,}
rows. The Student-t noise has sigma 0.5 and nu {agreement.NU}. Errors are root mean squares at new
rows: of the mean in `cavi`'s standard deviations, and of the variance as a share of `cavi`'s.
"Parameters held" is a second fit at `cavi`'s parameters, which shows the solver's own error.
The kernel's error is that of its two parameters, as shares of `cavi`'s. The ELBO lost is how far
`cavi`'s falls if it is given `svi`'s parameters. A seed sets the data and `svi`'s batches.
"""


def write(records: Records, out: Path) -> None:
    blocks = [_METHOD, _scores(records), _SETTINGS]
    if any(key.startswith("agreement") for key in records):
        blocks += [_AGREEMENT, _agreement(records)]
    sizes = sorted({run["rows"] for key, run in records.items() if key.startswith("scaling")})
    if sizes:
        blocks += [
            "## Scaling",
            "On a simulated map in two columns, with Student-t noise. A seed sets the batches.",
            _scaling([_by_seed(records, "scaling", str(rows)) for rows in sizes]),
        ]
    if passes := _by_seed(records, "pass", "held"):
        blocks.append(_pass_cost(list(passes.values())))
    common.write_report("neighbours", "svi with neighbours", *blocks, out=out)


def _scores(records: Records) -> str:
    rows = []
    for name, problem in PROBLEMS.items():
        ours = _by_seed(records, name, "ours")
        for method in problem.methods:
            if not (runs := _by_seed(records, name, method)):
                continue
            notes = " or ".join(sorted({run["note"] for run in runs.values()}))
            label = f"{method} ({notes})" if method.startswith("ours") else method
            forms = {"nll": ".3f", "new_nll": ".3f", "error": ".1%" if problem.is_binary else ".3f"}
            cells = [
                common.spread([run[key] for run in runs.values() if key in run], form)
                for key, form in (forms | {"coverage": ".1%", "seconds": ".1f"}).items()
            ]
            paired = () if method == "ours" else runs.keys() & ours.keys()
            ratios = [runs[seed]["seconds"] / ours[seed]["seconds"] for seed in paired]
            rows.append([name, label, len(runs), *cells, common.spread(ratios, ".2f")])
    header = ["data", "method", "seeds", "NLL", "NLL, new rows", "RMSE or error rate"]
    return common.table([*header, "90% intervals cover", "seconds", "its time ÷ ours"], rows)


def _agreement(records: Records) -> str:
    forms = dict.fromkeys(["mean", "variance", "held"], ".3f")
    forms |= dict.fromkeys(["kernel", "loss", "nu"], ".2f")
    rows = []
    for name, count in product(agreement.LIKELIHOODS, ["cavi", *map(str, agreement.COUNTS)]):
        runs = [run[count] for run in _by_seed(records, "agreement", name).values()]
        if any(runs):
            cells = [
                common.spread([run[key] for run in runs if key in run], form)
                for key, form in forms.items()
            ]
            rows.append([name, count, len(runs), *cells])
    errors = "mean", "variance", "variance, parameters held", "kernel", "ELBO lost"
    return common.table(["likelihood", "neighbours", "seeds", *errors, "nu"], rows)


def _by_seed(records: Records, name: str, method: str) -> Records:
    keys = {key: key.rpartition("-") for key in records}
    return {seed: records[key] for key, (run, _, seed) in keys.items() if run == f"{name}-{method}"}


def _scaling(sizes: list[Records]) -> str:
    rows, smallest = [], sizes[0]
    for by_seed in sizes:
        runs = list(by_seed.values())
        notes = " or ".join(sorted({run["note"] for run in runs}))
        cells = [
            common.spread([run[key] for run in runs]) for key in ("seconds", "gigabytes", "nll")
        ]
        paired = by_seed.keys() & smallest.keys() if by_seed is not smallest else ()
        ratios = [by_seed[seed]["seconds"] / smallest[seed]["seconds"] for seed in paired]
        rows.append([f"{runs[0]['rows']:,}", notes, len(runs), *cells, common.spread(ratios)])
    header = ["rows", "fit", "seeds", "seconds", "peak GB beyond the input", "NLL"]
    return common.table([*header, "ratio of times"], rows)


def _pass_cost(runs: list[dict[str, Any]]) -> str:
    own, arithmetic = (common.spread([run[key] for run in runs]) for key in ("pass", "arithmetic"))
    rate = common.spread([run["rate"] / 1e9 for run in runs], ".0f")
    return (
        f"Over {len(runs)} runs, a pass with the sites held and no feature dropped takes {own} µs "
        f"a row. Its {runs[0]['operations'] / 1e3:.0f} thousand operations, the kernel aside, "
        f"would take {arithmetic} µs at the {rate} GFLOP/s that one core reaches in a large "
        "float64 product."
    )
