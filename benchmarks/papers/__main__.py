"""Reproduce the sampling papers, and compare gibbs with their schemes."""

import warnings

import autoconj
from benchmarks.common import parser
from benchmarks.papers import (
    filippone_2013,
    filippone_2014,
    gibbs_against_classic,
    murray_2010,
    neal_1997,
)
from benchmarks.papers.runs import Settings

SECTIONS = {
    "2014": filippone_2014,
    "2013": filippone_2013,
    "2010": murray_2010,
    "1997": neal_1997,
    "gibbs": gibbs_against_classic,
}

options = parser(__doc__)
options.add_argument("--only", nargs="+", choices=list(SECTIONS), default=list(SECTIONS))
options.add_argument("--seeds", type=int, default=3)
options.add_argument("--scale", type=float, default=1.0, help="multiplies every chain's length")
options.add_argument("--full", action="store_true", help="the papers' own sizes; takes hours")
args = options.parse_args()
warnings.simplefilter("ignore", autoconj.ConvergenceWarning)  # the tables flag unmixed chains
for name in args.only:
    SECTIONS[name].run(Settings(args.data, args.out, args.seeds, args.scale, args.full))
