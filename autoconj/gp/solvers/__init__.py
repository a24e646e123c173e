"""The linear algebra that turns a GP prior and Gaussian sites into a posterior.

Methods, results and saved files import from here, and never from a solver's own module.
"""

from autoconj.gp.solvers.dense import Dense, DenseConditioned, condition_dense
from autoconj.gp.solvers.given_draws import GivenDraws, traceable_mixture
from autoconj.gp.solvers.inducing import (
    INDUCING_JITTER,
    Inducing,
    NaturalParameters,
    PriorChange,
    ProjectedRows,
    Projection,
    SiteSums,
    TrendSums,
    WhitenedPosterior,
    carry_over,
    condition_whitened,
    inducing_covariances,
)
from autoconj.gp.solvers.interface import Conditioned, Predictor, PriorProcess, Solver
from autoconj.gp.solvers.neighbours.batches import BlockPosterior, BlockPrior, diagonals
from autoconj.gp.solvers.neighbours.metric import Metric, kernel_scales
from autoconj.gp.solvers.neighbours.predictor import PREDICTED_ROWS, NeighbourPredictor
from autoconj.gp.solvers.neighbours.prior import (
    FeaturePosterior,
    SplitPrior,
    nugget_grams,
    split_within,
)
from autoconj.gp.solvers.neighbours.search import BATCH_SHAPE, nearest, search_tree
from autoconj.gp.solvers.neighbours.solver import Neighbours, Pass
from autoconj.gp.solvers.per_latent import PerLatent, stack_latents
from autoconj.gp.solvers.predictor import FactoredPredictor, MeanUncertainty

__all__ = [
    "INDUCING_JITTER",
    "Inducing",
    "NaturalParameters",
    "PriorChange",
    "ProjectedRows",
    "Projection",
    "SiteSums",
    "TrendSums",
    "WhitenedPosterior",
    "carry_over",
    "condition_whitened",
    "inducing_covariances",
    "PREDICTED_ROWS",
    "BlockPosterior",
    "BlockPrior",
    "diagonals",
    "NeighbourPredictor",
    "FeaturePosterior",
    "SplitPrior",
    "nugget_grams",
    "split_within",
    "BATCH_SHAPE",
    "Metric",
    "kernel_scales",
    "nearest",
    "search_tree",
    "Neighbours",
    "Pass",
    "Conditioned",
    "Dense",
    "DenseConditioned",
    "FactoredPredictor",
    "GivenDraws",
    "MeanUncertainty",
    "Predictor",
    "PriorProcess",
    "Solver",
    "PerLatent",
    "stack_latents",
    "condition_dense",
    "traceable_mixture",
]
