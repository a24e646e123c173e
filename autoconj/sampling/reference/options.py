"""From the options of `mcmc` to a sampler's parts, refusing what cannot work together."""

from collections.abc import Collection
from dataclasses import dataclass
from numbers import Real

from autoconj.likelihood.base import BaseLikelihood
from autoconj.options import whole_number
from autoconj.sampling.posterior import Posterior
from autoconj.sampling.reference.hyper.base import HyperOperator
from autoconj.sampling.reference.hyper.hamiltonian import Hamiltonian
from autoconj.sampling.reference.hyper.metropolis import RandomWalk
from autoconj.sampling.reference.hyper.slicing import Slice
from autoconj.sampling.reference.hyper.smmala import Smmala
from autoconj.sampling.reference.latent.base import LatentOperator
from autoconj.sampling.reference.latent.elliptical import EllipticalSlice
from autoconj.sampling.reference.latent.hamiltonian import IdentityMass, PosteriorMass, PriorMass
from autoconj.sampling.reference.latent.metropolis import PriorAutoregression, PriorWalk
from autoconj.sampling.reference.latent.single_site import SingleSiteScan
from autoconj.sampling.reference.latent.smmala import LatentSmmala
from autoconj.sampling.reference.schemes.ancillary import Ancillary
from autoconj.sampling.reference.schemes.base import Update
from autoconj.sampling.reference.schemes.fixed import FixedReparameterisation
from autoconj.sampling.reference.schemes.pseudo_marginal import PseudoMarginal
from autoconj.sampling.reference.schemes.sufficient import (
    ConjugateVariance,
    LikelihoodParameters,
    Sufficient,
    conjugate_variance,
)
from autoconj.sampling.reference.schemes.surrogate import Surrogate
from autoconj.sampling.reference.site_rules import (
    Adapted,
    Approximation,
    Frozen,
    SitePosterior,
    Taylor,
)

SCHEMES = ("sa", "aa", "asis", "surr", "post", "pm", "khr")
HYPER = ("mh", "slice", "hmc", "smmala")
# Each operator's class, and its number of updates an iteration: the cheaper, the more.
LATENT: dict[str, tuple[type, int]] = {
    "elliptical": (EllipticalSlice, 10),
    "mh_v1": (PriorWalk, 50),
    "mh_v2": (PriorAutoregression, 50),
    "hmc": (IdentityMass, 5),
    "hmc_v1": (PosteriorMass, 3),
    "hmc_v2": (PriorMass, 5),
    "smmala": (LatentSmmala, 1),
    "single_site": (SingleSiteScan, 5),
}
# With more parameters than this, a trajectory of gradients is cheaper than a slice for each.
_MOST_SLICED = 8
_LEAPFROG_STEPS = 10  # it bounds an iteration's cost while the step size is still far too small
_IMPORTANCE_SAMPLES = 16  # together they cost less than the factorisation that they share


def _check_choice(value: object, name: str, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


@dataclass(frozen=True)
class McmcOptions:
    """The options that choose a sampler, as `mcmc` documents them. None asks for the default."""

    scheme: str
    latent: str
    hyper: str | None = None
    noise: str | None = None
    approximation: str | None = None
    importance_samples: int | None = None
    latent_steps: int | None = None
    leapfrog_steps: int | None = None
    persistence: float | None = None

    def __post_init__(self) -> None:
        _check_choice(self.scheme, "scheme", SCHEMES)
        _check_choice(self.latent, "latent", LATENT)
        named = {
            "hyper": HYPER,
            "noise": ("adapted", "site", "taylor"),
            "approximation": ("laplace", "ep"),
        }
        for name, choices in named.items():
            if getattr(self, name) is not None:
                _check_choice(getattr(self, name), name, choices)
        for name in ("importance_samples", "latent_steps", "leapfrog_steps"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, whole_number(getattr(self, name), name, 1))
        if self.persistence is not None and not (
            isinstance(self.persistence, Real) and 0 <= self.persistence < 1
        ):
            raise ValueError(
                f"persistence must be at least 0 and below 1, not {self.persistence!r}: "
                "a momentum that is never refreshed cannot reach other energies."
            )
        self._check_combination()

    def _check_combination(self) -> None:
        uses_hmc = self.hyper == "hmc" or self.latent.startswith("hmc")
        needs = {
            "noise": (self.scheme in ("surr", "post"), 'scheme="surr" or "post"'),
            "approximation": (self.scheme in ("pm", "khr"), 'scheme="pm" or "khr"'),
            "importance_samples": (self.scheme == "pm", 'scheme="pm"'),
            "persistence": (self.hyper == "hmc", 'hyper="hmc"'),
            "leapfrog_steps": (uses_hmc, "an HMC operator as latent= or hyper="),
        }
        for name, (applies, needed) in needs.items():
            if getattr(self, name) is not None and not applies:
                raise ValueError(f"{name} has no effect without {needed}. Set that, or omit it.")
        if self.scheme == "khr" and self.hyper not in (None, "mh"):
            raise ValueError(
                'scheme="khr" draws a new f with every proposal, so it has no fixed density for '
                f'hyper="{self.hyper}" to explore. Use hyper="mh", or scheme="pm".'
            )

    def check_likelihood(self, likelihood: BaseLikelihood) -> None:
        """Refuse sites that this likelihood does not have."""
        is_vector = likelihood.conditionals[0].has_several_latents
        if self.scheme in ("pm", "khr") and is_vector:
            raise ValueError(
                f"scheme=\"{self.scheme}\" proposes f from Laplace's or EP's approximation, which "
                f'take one latent value a row, and {likelihood.name} has one a class. Use "surr".'
            )
        is_label = likelihood.support == "binary" or is_vector
        if self.noise == "taylor" and (is_label or likelihood.has_kink):
            fault = "it has no maximum in f" if is_label else "it has a kink there"
            raise ValueError(
                f'noise="taylor" expands {likelihood.name} about its maximum, but {fault}. '
                'Use noise="adapted" or "site".'
            )

    def latent_operator(self) -> LatentOperator:
        kind, steps = LATENT[self.latent]
        leapfrog = [self.leapfrog_steps or _LEAPFROG_STEPS] if self.latent.startswith("hmc") else []
        return kind(self.latent_steps or steps, *leapfrog)

    def _hyper_operator(self, size: int) -> HyperOperator:
        usual = "slice" if size <= _MOST_SLICED else "hmc"
        name = self.hyper or ("mh" if self.scheme in ("pm", "khr") else usual)
        if name == "hmc":
            return Hamiltonian(self.leapfrog_steps or _LEAPFROG_STEPS, float(self.persistence or 0))
        return {"mh": RandomWalk(), "slice": Slice(), "smmala": Smmala()}[name]

    def updates(
        self, posterior: Posterior, operator: HyperOperator | None = None
    ) -> tuple[Update, ...]:
        """The updates of one latent's parameters and the likelihood's, in order."""
        names = posterior.names("kernel", "mean", "likelihood")
        if not names:
            return ()
        operator = operator or self._hyper_operator(len(posterior.free.indices(*names)))
        if self.scheme in ("pm", "khr"):
            samples = self.importance_samples or (_IMPORTANCE_SAMPLES if self.scheme == "pm" else 1)
            approximation = Approximation(self.approximation or "laplace")
            return (PseudoMarginal(names, operator, approximation, samples),)
        if self.scheme in ("surr", "post"):
            adapted = Frozen() if self.scheme == "surr" else Adapted()
            rules = {"adapted": adapted, "site": SitePosterior(), "taylor": Taylor()}
            scheme = Surrogate if self.scheme == "surr" else FixedReparameterisation
            return (scheme(names, operator, rules[self.noise or "adapted"]),)
        return self._augmentations(posterior, operator)

    def _augmentations(self, posterior: Posterior, operator: HyperOperator) -> tuple[Update, ...]:
        """SA, AA, or ASIS: SA and then AA, with no new f drawn between them."""
        own, of_prior = posterior.names("likelihood"), posterior.names("kernel", "mean")
        variance = conjugate_variance(posterior) if self.scheme != "aa" else None
        not_drawn = tuple(name for name in of_prior if name != variance)
        updates: list[Update] = [ConjugateVariance(variance)] if variance else []
        if not_drawn and self.scheme != "aa":
            updates.append(Sufficient(not_drawn, operator))
        if of_prior and self.scheme != "sa":
            updates.append(Ancillary(of_prior, operator))
        if own:
            updates.append(LikelihoodParameters(own, Slice()))
        return tuple(updates)
