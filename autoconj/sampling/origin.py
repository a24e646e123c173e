"""Where chains begin."""

from autoconj.approximate.full.search import searched_start
from autoconj.approximate.starts import candidate_starts
from autoconj.data.dataset import Dataset
from autoconj.gp.free import FreeParameters
from autoconj.gp.model import GP


def sampled_parameters(model: GP, data: Dataset, learn: bool) -> FreeParameters:
    """The parameters to sample, from the data's own scale if a given start is far from it.

    From a distant start, warm-up would tune the proposals to the approach, not to the posterior.
    """
    free = FreeParameters(searched_start(model, data, learn), learn)
    _, *suggested = candidate_starts(model, free, data)
    return FreeParameters(free.model_at(suggested[0]), learn) if suggested else free
