"""Gaussian processes with non-Gaussian likelihoods: declare the likelihood, get the inference."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from autoconj.approximate.cavi import cavi as cavi
    from autoconj.approximate.ep import ep as ep
    from autoconj.approximate.laplace import laplace as laplace
    from autoconj.approximate.svi.fit import svi as svi
    from autoconj.compiler.conformance.suite import check_likelihood as check_likelihood
    from autoconj.compiler.declare import Likelihood as Likelihood
    from autoconj.compiler.emit.standalone import emit as emit
    from autoconj.compiler.monotone.certify import check_monotone as check_monotone
    from autoconj.data.outcomes import Censored as Censored
    from autoconj.errors import ConvergenceWarning as ConvergenceWarning
    from autoconj.errors import InterruptedWarning as InterruptedWarning
    from autoconj.errors import MissingStructureWarning as MissingStructureWarning
    from autoconj.errors import NotCompletelyMonotone as NotCompletelyMonotone
    from autoconj.errors import NumericalError as NumericalError
    from autoconj.gp import kernels as kernels
    from autoconj.gp import means as means
    from autoconj.gp import priors as priors
    from autoconj.gp.model import GP as GP
    from autoconj.gp.parameters import Param as Param
    from autoconj.likelihood.softmax import Softmax as Softmax
    from autoconj.likelihood.tilted.sampling import by_inversion as by_inversion
    from autoconj.results import plots as plots
    from autoconj.results.comparison import compare as compare
    from autoconj.results.load import load as load
    from autoconj.sampling.gibbs.fit import gibbs as gibbs
    from autoconj.sampling.mcmc import mcmc as mcmc

__version__ = "0.2.0"

# Names load on first use, so that an emitted module never reaches SymPy.
_MODULES = {
    "estimators": "estimators",
    "kernels": "gp.kernels",
    "means": "gp.means",
    "plots": "results.plots",
    "priors": "gp.priors",
}
_HOMES = {
    "Censored": "data.outcomes",
    "ConvergenceWarning": "errors",
    "GP": "gp.model",
    "InterruptedWarning": "errors",
    "MissingStructureWarning": "errors",
    "Likelihood": "compiler.declare",
    "NotCompletelyMonotone": "errors",
    "NumericalError": "errors",
    "Param": "gp.parameters",
    "Softmax": "likelihood.softmax",
    "by_inversion": "likelihood.tilted.sampling",
    "cavi": "approximate.cavi",
    "check_likelihood": "compiler.conformance.suite",
    "check_monotone": "compiler.monotone.certify",
    "compare": "results.comparison",
    "emit": "compiler.emit.standalone",
    "ep": "approximate.ep",
    "gibbs": "sampling.gibbs.fit",
    "laplace": "approximate.laplace",
    "load": "results.load",
    "mcmc": "sampling.mcmc",
    "svi": "approximate.svi.fit",
}
__all__ = [*_HOMES, "kernels", "means", "priors"]


def __getattr__(name: str) -> Any:
    if name not in _MODULES and name not in _HOMES:
        raise AttributeError(f"module 'autoconj' has no attribute {name!r}")
    try:
        module = import_module(f"autoconj.{_MODULES.get(name) or _HOMES[name]}")
    except AttributeError as error:  # `from autoconj import ...` would report a missing name
        raise ImportError(
            f"autoconj.{name} failed to load: {error}. Check the versions of the packages that "
            "it depends on."
        ) from error
    return module if name in _MODULES else getattr(module, name)


def __dir__() -> list[str]:
    return sorted([*_HOMES, *_MODULES])
