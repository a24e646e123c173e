"""The derivation of a likelihood, as text for a terminal and as Markdown with LaTeX."""

import re
import textwrap
from collections.abc import Iterator
from dataclasses import dataclass, replace

import sympy
from sympy import Expr, Symbol

from autoconj.compiler.common.time_limit import one_thread_at_a_time, within
from autoconj.compiler.derivation import Augmentation, Derivation
from autoconj.compiler.monotone.intervals import Box
from autoconj.compiler.monotone.product import Product
from autoconj.likelihood.compiled import CompiledLikelihood

_WIDTH = 96  # Fits a terminal of 100 columns.
_TIDY_SECONDS = 0.5  # Simplifying is cosmetic, so it may not keep the user waiting.

_INVERSION = "numerical Laplace inversion of phi, on a contour that adapts to the law's width"
_POLYA_GAMMA = "a scaled Polya-Gamma law, with phi = cosh(scale*sqrt(r + offset))**-shape"
_PIECES = "a mixture of shifted laws, with phi = sum of weights*exp(-delays*r)*piece(r)"
_FAMILIES = {
    "gamma": ("a gamma law; the tilt adds c**2 to its rate", "a direct sampler"),
    "gig": (
        "a generalised inverse Gaussian law, with a density proportional to "
        "omega**(power - 1)*exp(-(rate + c**2)*omega - inverse_rate/omega)",
        "a direct sampler",
    ),
    "polya_gamma": (_POLYA_GAMMA, "a direct sampler"),
    "unit_polya_gamma": (_POLYA_GAMMA, "a direct sampler"),
    "atoms": ("a finite set of atoms, at the delays, with these weights", "a direct sampler"),
    "pieces": (_PIECES, _INVERSION),
    "signed_pieces": (_PIECES, _INVERSION),
    "rough": ("a law that may have many atoms or jumps", f"{_INVERSION}, which blurs them"),
}


@dataclass(frozen=True)
class Formula:
    text: str
    latex: str


@dataclass(frozen=True, repr=False)
class Explanation:
    """Titled sections of sentences and formulas."""

    title: str
    sections: dict[str, tuple[str | Formula, ...]]

    def __str__(self) -> str:
        lines = [self.title]
        for heading, items in self.sections.items():
            lines += ["", heading]
            for item in items:
                indent, text = ("  ", item) if isinstance(item, str) else ("    ", item.text)
                hanging = indent + "   " * (text[0].isdigit() or isinstance(item, Formula))
                lines += textwrap.wrap(
                    text,
                    _WIDTH,
                    initial_indent=indent,
                    subsequent_indent=hanging,
                    break_long_words=False,
                    break_on_hyphens=False,
                )
        return "\n".join(lines)

    __repr__ = __str__

    def __contains__(self, text: str) -> bool:
        return text in str(self)

    def _repr_markdown_(self) -> str:
        blocks = [f"### {_escaped(self.title)}"]
        for heading, items in self.sections.items():
            blocks.append(f"**{heading}**")
            blocks += [_escaped(i) if isinstance(i, str) else f"$${i.latex}$$" for i in items]
        return "\n\n".join(blocks)


def _escaped(text: str) -> str:
    return re.sub(r"([\\*_`$<>\[\]])", r"\\\1", text)


_FORM = Formula(
    "p(y|f) = C * exp(g*f) * phi(h**2),  h**2 = alpha - beta*f + gamma*f**2",
    r"p(y \mid f) = C\, e^{g f}\, \phi(h^2), \qquad h^2 = \alpha - \beta f + \gamma f^2",
)
_TILTED = Formula(
    "pi(omega|c) = exp(-c**2*omega) * pi(omega) / phi(c**2)",
    r"\pi(\omega \mid c) = e^{-c^2 \omega}\, \pi(\omega) / \phi(c^2)",
)
_CAVI = Formula(
    "omega = -phi'(c**2)/phi(c**2),  c**2 = alpha - beta*m + gamma*(m**2 + v)",
    r"\omega = -\phi'(c^2)/\phi(c^2), \qquad c^2 = \alpha - \beta m + \gamma (m^2 + v)",
)
_GIBBS = Formula(
    "omega ~ pi(omega | c = |h|),  f ~ N(m, S)",
    r"\omega \sim \pi(\omega \mid c = |h|), \qquad f \sim N(m, S)",
)
_POSTERIOR = Formula(
    "S = (K**-1 + diag(precision))**-1,  m = S*(shift + K**-1*mu)",
    r"S = (K^{-1} + \operatorname{diag} \lambda)^{-1}, \qquad m = S\,(\eta + K^{-1} \mu)",
)
# The letters of these general formulas, any of which a user may have taken for a parameter.
_NOTATION = ("alpha", "beta", "gamma", "omega", "mu", "c", "m", "v", "C", "K", "S")


@one_thread_at_a_time
def explain(likelihood: CompiledLikelihood, derivation: Derivation) -> Explanation:
    """Everything that the compiler derived, from the declared form to the updates."""
    sections = {"Declaration": _declaration(likelihood, derivation)}
    if derivation.conditionals:
        sections["Latents"] = _latents(derivation)
        for conditional in derivation.conditionals:
            if (augmentation := conditional.augmentation) is not None:
                parts = _augmentation_sections(conditional, augmentation)
                sections |= {f"{title}, for {_given(conditional)}": parts[title] for title in parts}
    elif derivation.augmentation is None:
        sections["No augmentation"] = _no_augmentation(derivation)
    else:
        sections |= _augmentation_sections(derivation, derivation.augmentation)
    return Explanation(
        f"Likelihood {likelihood.name}", {title: tuple(items) for title, items in sections.items()}
    )


def _augmentation_sections(
    derivation: Derivation, augmentation: Augmentation
) -> dict[str, Iterator[str | Formula]]:
    return {
        "Form": _form(derivation, augmentation),
        "Certificate": _certificate(augmentation),
        "Mixing law": _mixing_law(derivation, augmentation),
        "Updates": _updates(augmentation),
    }


def _given(conditional: Derivation) -> str:
    """Such as 'f given s'."""
    reading = conditional.reading
    others = (name for name in reading.declaration.latents if name != reading.latent)
    return f"{reading.latent} given {' and '.join(others)}"


def _latents(derivation: Derivation) -> Iterator[str | Formula]:
    for conditional in derivation.conditionals:
        if conditional.augmentation is not None:
            yield f"{_given(conditional)} is super-Gaussian, so it has an augmentation."
        else:
            reason = str(conditional.reason).rstrip(".")
            yield f"{_given(conditional)} is not super-Gaussian: {reason}."
    if derivation.augmentation is None:
        yield from _constant(derivation)


def _equation(text: str, latex: str, value: Expr | tuple[Expr, ...]) -> Formula:
    return Formula(f"{text} = {value}", f"{latex} = {sympy.latex(value)}")


def _declaration(likelihood: CompiledLikelihood, derivation: Derivation) -> Iterator[str | Formula]:
    labels = ", and formulas see -1 or +1" * (likelihood.support == "binary")
    labels += ": yours is for 0 or 1, so it has (y + 1)/2 for y" * derivation.reading.zero_one
    if first := derivation.normaliser.first_count:
        labels = f", from {first}"
    if likelihood.support == "bounded":
        labels = ", strictly between {:g} and {:g}".format(*likelihood.support_ends)
    yield f"The support of y is {likelihood.support}{labels}."
    for name, param in likelihood.params.items():
        value = "from the data" if param.value is None else f"at {float(param.value):.6g}"
        low, high = param.bounds
        free = f"starts {value}, and is learned within ({low:g}, {high:g})"
        yield f"{name} {f'is fixed {value}' if param.fixed else free}."
    for name in likelihood.known:
        yield f"{name} is known for each row."
    is_augmented = any(each.augmentation for each in (derivation, *derivation.conditionals))
    for name in _NOTATION:
        if is_augmented and name in derivation.symbols:
            yield f"The general formulas below have their own {name}, which is not your {name}."
    if derivation.log_density is not None:
        yield _equation("log density", r"\text{log density}", derivation.log_density)


def _constant(derivation: Derivation) -> Iterator[str | Formula]:
    normaliser = derivation.normaliser
    if derivation.augmentation and derivation.augmentation.factor is not None:
        normaliser = replace(
            normaliser, factor=derivation.augmentation.factor, how="read from the density"
        )
    if normaliser.integral is None:
        yield _equation("C", "C", normaliser.factor)
    else:
        yield _equation("C", "C", normaliser.factor / Symbol("Z"))
        yield "Z is the total over y of the rest of the density."
    yield f"C is {normaliser.how}."
    if normaliser.is_pseudo:
        yield (
            "This is a pseudo-likelihood: its total over y depends on "
            f"{' or '.join(derivation.declaration.latents)}. Inference uses it as it "
            "stands unless its parameters are learned, and predictions normalise it."
        )


def _no_augmentation(derivation: Derivation) -> Iterator[str | Formula]:
    yield f"This is no Gaussian scale mixture: {str(derivation.reason).rstrip('.')}."
    yield "So gibbs cannot use it. mcmc, cavi, svi, laplace and ep work on C*exp(log density)."
    yield from _constant(derivation)


def _form(derivation: Derivation, augmentation: Augmentation) -> Iterator[str | Formula]:
    parts = augmentation.parts
    yield _FORM
    if derivation.reading.latent != "f":
        yield f"In the general formulas, f stands for {derivation.reading.latent}."
    yield _equation("phi(r)", r"\phi(r)", parts.phi)
    yield _equation("h", "h", parts.h)
    yield _equation("g", "g", parts.g)
    for name, value in zip(("alpha", "beta", "gamma"), parts.quadratic, strict=True):
        yield _equation(name, f"\\{name}", value)
    yield from _constant(derivation)


def _certificate(augmentation: Augmentation) -> Iterator[str | Formula]:
    certificate = augmentation.certificate
    assert certificate is not None
    yield f"Complete monotonicity of phi: {certificate.status}."
    yield from (f"{number}. {step}." for number, step in enumerate(certificate.steps, 1))


def _mixing_law(derivation: Derivation, augmentation: Augmentation) -> Iterator[str | Formula]:
    r, phi = derivation.symbols["r"], augmentation.parts.phi
    box = Box(r, {symbol: (d.low, d.high) for symbol, d in derivation.domains.items()})
    log_phi = within(_TIDY_SECONDS, _log_of, phi, box) or sympy.log(phi, evaluate=False)
    mean = -log_phi.diff(r)
    yield "So phi(r) = E[exp(-r*omega)] for a law pi on omega >= 0, which a tilt c turns into"
    yield _TILTED
    yield _equation("log phi(r)", r"\log \phi(r)", log_phi)
    yield _equation(
        "E[omega] = -phi'(r)/phi(r)",
        r"\mathrm{E}[\omega] = -\phi'(r)/\phi(r)",
        within(_TIDY_SECONDS, sympy.simplify, mean) or mean,
    )
    yield "Here r = c**2. The code in `source` has these in forms that keep their digits."
    family = augmentation.family
    unknown = ("of no family with a direct sampler", _INVERSION)
    law, route = _FAMILIES.get(family.kind, unknown) if family else unknown
    yield f"pi is {law}. Draws come from {route}."
    for name, value in family.arguments.items() if family else ():
        yield _equation(f"its {name}", rf"\text{{its {name.replace('_', ' ')}}}", value)


def _log_of(phi: Expr, box: Box) -> Expr:
    product = Product(box).times(phi)
    return sympy.log(product.constant) + product.logarithm


def _updates(augmentation: Augmentation) -> Iterator[str | Formula]:
    omega, (_, beta, gamma) = Symbol("omega"), augmentation.parts.quadratic
    yield "Given omega, each row is a Gaussian site, exp(shift*f - precision*f**2/2):"
    yield _equation("precision", r"\text{precision } \lambda", 2 * omega * gamma)
    yield _equation("shift", r"\text{shift } \eta", augmentation.parts.g + omega * beta)
    yield "With the prior N(mu, K), f is then N(m, S):"
    yield _POSTERIOR
    yield "cavi and svi alternate that with, for each row's marginal N(m, v),"
    yield _CAVI
    yield "gibbs alternates"
    yield _GIBBS
