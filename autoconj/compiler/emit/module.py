"""Assembles the source of the module that a likelihood runs on."""

import functools
import math
from collections.abc import Iterator

from sympy import Expr, Tuple

from autoconj.compiler.common.codegen import HEADER, Code, function_source
from autoconj.compiler.derivation import Augmentation, Derivation
from autoconj.compiler.stable.branches import with_guarded_branches
from autoconj.compiler.stable.rewrite import Rewriter
from autoconj.compiler.stable.stabilise import TINY

_DOCSTRING = '''"""A likelihood, as emitted by autoconj.

`values` maps each parameter and known quantity to an array. All functions are elementwise.
"""
'''
_OMEGA = '''def omega(r, y, values):
    """-phi'(r)/phi(r): the mean of omega at the tilt sqrt(r)."""
    return -special.slope(lambda r: log_phi(r, y, values), r)
'''
_LOG_INTEGRAL = '''def log_integral(values):
    """What C is divided by, so that the density totals 1."""
    return totals.log_total(
        lambda y: log_integrand(y, values), {!a}, LEVELS, jnp.zeros(()), search={}
    )
'''
_NO_GUESS = '''def latent_guess(y, values):
    """y is not a noisy reading of f."""
    return None
'''


def module_source(derivation: Derivation) -> str:
    declaration, augmentation = derivation.declaration, derivation.augmentation
    family = augmentation and augmentation.family
    constants: dict[str, object] = {
        "DECLARATION": declaration.to_dict(),
        "NAME": declaration.name,
        "SUPPORT": declaration.support,
        "LEVELS": declaration.levels,
        "KNOWN": dict(declaration.known),
        "LOWEST_KNOWN": lowest_known(derivation),
        "UNITS": derivation.units,
        "IS_PSEUDO": derivation.normaliser.is_pseudo,
        "HAS_KINK": derivation.has_kink,
        "REASON": derivation.reason,
        "FAMILY": family.kind if family else None,
    }
    if augmentation is not None:
        constants |= _symbols_used(derivation, augmentation)
    table = "".join(f"{name} = {value!a}\n" for name, value in constants.items())
    blocks = [f"{_DOCSTRING}\n{HEADER}\n{table}", *_density_functions(derivation)]
    if augmentation is not None:
        blocks += _augmentation_functions(derivation, augmentation)
    return "\n\n".join(blocks)


def lowest_known(derivation: Derivation) -> dict[str, float]:
    """The lower bound of each known quantity that has one."""
    bounds = {symbol.name: derivation.domains[symbol].low for symbol in derivation.reading.known}
    return {name: low for name, low in bounds.items() if math.isfinite(low)}


def _symbols_used(derivation: Derivation, augmentation: Augmentation) -> dict[str, list[str]]:
    """The names in each of phi, h, g and C."""
    parts, normaliser = augmentation.parts, derivation.normaliser
    used = {"PHI": parts.phi, "H": parts.h, "G": parts.g, "C": normaliser.factor}
    if normaliser.integral is not None:
        used["C"] = Tuple(*used.values())
    return {f"{part}_USES": sorted(s.name for s in x.free_symbols) for part, x in used.items()}


def _guarded(expr: Expr, derivation: Derivation) -> Expr:
    return with_guarded_branches(expr, [s for s, d in derivation.domains.items() if d.is_data])


def _density_functions(derivation: Derivation) -> Iterator[str]:
    y, f = derivation.symbols["y"], derivation.symbols["f"]
    normaliser, steps, stable = derivation.normaliser, derivation.stabiliser.steps, Rewriter([y, f])
    log_c = stable.log(normaliser.factor)
    if (integral := normaliser.integral) is not None:
        doc = "The log of what is integrated to find C."
        yield function_source(
            "log_integrand", [y], _guarded(integral.log_integrand, derivation), doc, steps
        )
        yield _LOG_INTEGRAL.format(integral.support, integral.search)
        log_c -= Code("log_integral(values)")
    allowed = functools.partial(derivation.where_allowed, first_count=normaliser.first_count)
    yield function_source("log_c", [y], allowed(_guarded(log_c, derivation)), "log C.")
    log_density = _guarded(derivation.log_kernel, derivation) + (
        Code("log_c(y, values)") if log_c != 0 else 0
    )
    yield function_source("log_density", [f, y], allowed(log_density), "log p(y|f).", steps)
    if derivation.latent_guess is None:
        yield _NO_GUESS
    else:
        doc = "The f that y points to."
        yield function_source("latent_guess", [y], stable.value(derivation.latent_guess), doc)


def _augmentation_functions(derivation: Derivation, augmentation: Augmentation) -> Iterator[str]:
    r, y = derivation.symbols["r"], derivation.symbols["y"]
    parts, family, stabiliser = augmentation.parts, augmentation.family, derivation.stabiliser
    value = Rewriter([y]).value

    def function_of_r(name: str, result: Expr, doc: str) -> str:
        shifted = Code("r_safe", positive=True)
        steps = {shifted: r + TINY, **stabiliser.steps}
        return function_source(
            name, [r, y], _guarded(result, derivation).xreplace({r: shifted}), doc, steps
        )

    affine = tuple(_guarded(value(x), derivation) for x in (parts.g, parts.a, parts.b))
    yield function_source("affine", [y], affine, "g, a and b, where h = a*f + b.")
    doc = "log phi(r), for r >= 0 or complex r with a positive real part."
    yield function_of_r("log_phi", augmentation.log_phi, doc)
    yield _OMEGA
    longer = stabiliser.log_phi(parts.phi, for_cumulants=True)
    if longer == augmentation.log_phi:
        yield "log_phi_for_cumulants = log_phi\n"
    else:
        doc = "log phi(r) with longer series, which high derivatives need."
        yield function_of_r("log_phi_for_cumulants", longer, doc)
    if family is None:
        return
    arguments = {
        name: tuple(map(value, given)) if isinstance(given, tuple) else value(given)
        for name, given in family.arguments.items()
    }
    yield function_source("family_arguments", [y], arguments, "The arguments of the mixing law.")
    names = [f"log_piece_{index}" for index in range(len(family.pieces))]
    for name, piece in zip(names, family.pieces, strict=True):
        yield function_of_r(name, stabiliser.log_phi(piece), "The log of one piece of phi.")
    if names:
        yield f"LOG_PIECES = [{', '.join(names)}]\n"
