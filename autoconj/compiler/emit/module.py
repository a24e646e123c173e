"""Assembles the source of the module that a likelihood runs on."""

import math
from collections.abc import Iterator

from sympy import Abs, Expr, Tuple, log

from autoconj.compiler.common.codegen import HEADER, Code, function_source, text_literal
from autoconj.compiler.derivation import Augmentation, Derivation
from autoconj.compiler.stable.branches import with_guarded_branches
from autoconj.compiler.stable.large_shapes import with_shape_terms_joined
from autoconj.compiler.stable.rewrite import Rewriter
from autoconj.compiler.stable.stabilise import TINY
from autoconj.compiler.stable.tails import with_finite_tails

_DOCSTRING = '''"""A likelihood, as emitted by autoconj.

`values` maps each parameter, known quantity and other latent to an array. All functions are
elementwise.
"""
'''
_OMEGA = '''def omega(r, y, values):
    """-phi'(r)/phi(r): the mean of omega at the tilt sqrt(r)."""
    return -special.slope(lambda r: log_phi(r, y, values), r)
'''
_LOG_INTEGRAL = '''def log_integral(values):
    """What C is divided by, so that the density totals 1."""
    return totals.log_total(
        lambda y: log_integrand(y, values), {!a}, LEVELS, jnp.zeros(()), {}, SUPPORT_ENDS
    )
'''
_REARRANGED = '''def log_density(f, y, values):
    """The same density, where f is this module's latent and the first is in `values`."""
    return first_log_density(values[{1!a}], y, {{**values, {0!a}: f}})
'''
_NO_GUESS = '''def latent_guess(y, values):
    """y is not a noisy reading of f."""
    return None
'''


def module_source(derivation: Derivation) -> str:
    """The module of a likelihood of one latent, to which any others are known quantities."""
    augmentation = derivation.augmentation
    constants = _constants(derivation)
    if derivation.reading.latent == derivation.declaration.latents[0]:
        blocks = list(_density_functions(derivation))
    else:
        names = derivation.reading.latent, derivation.declaration.latents[0]
        blocks = [*_density_functions(derivation, "first_"), _REARRANGED.format(*names)]
    blocks.append(_guess_function(derivation))
    if augmentation is not None:
        constants |= _symbols_used(derivation, augmentation)
        blocks += _augmentation_functions(derivation, augmentation)
    return _assembled(constants, blocks)


def joint_source(derivation: Derivation) -> str:
    """The module of a likelihood of several latents. It holds the source of each conditional."""
    names = derivation.declaration.latents
    constants = _constants(derivation) | {
        "LATENTS": names,
        "KNOWN": dict(derivation.declaration.known),
        "HAS_KINK": any(conditional.has_kink for conditional in derivation.conditionals),
        "REASON": f"it has several latents, {' and '.join(names)}, each with its own conditional",
        "FAMILY": None,
    }
    sources = ", ".join(text_literal(module_source(x)) for x in derivation.conditionals)
    blocks = [*_density_functions(derivation), _NO_GUESS, f"CONDITIONALS = [{sources}]\n"]
    return _assembled(constants, blocks)


def _constants(derivation: Derivation) -> dict[str, object]:
    declaration, reading = derivation.declaration, derivation.reading
    family = derivation.augmentation and derivation.augmentation.family
    return {
        "DECLARATION": declaration.to_dict(),
        "NAME": declaration.name,
        "SUPPORT": declaration.support,
        "SUPPORT_ENDS": tuple(Code(repr(x).replace("inf", "jnp.inf")) for x in declaration.ends),
        "LEVELS": declaration.levels,
        "LATENTS": (reading.latent,),
        "KNOWN": dict(declaration.known) | {other.name: None for other in reading.other_latents},
        "LOWEST_KNOWN": lowest_known(derivation),
        "UNITS": derivation.units,
        "IS_PSEUDO": derivation.normaliser.is_pseudo,
        "HAS_KINK": derivation.has_kink,
        "REASON": derivation.reason,
        "FAMILY": family.kind if family else None,
        "HAS_EVERY_POWER": bool(family and family.has_every_power),
    }


def _assembled(constants: dict[str, object], blocks: list[str]) -> str:
    table = "".join(f"{name} = {value!a}\n" for name, value in constants.items())
    return "\n\n".join([f"{_DOCSTRING}\n{HEADER}\n{table}", *blocks])


def lowest_known(derivation: Derivation) -> dict[str, float]:
    """The lower bound of each known quantity that has one."""
    bounds = {symbol.name: derivation.domains[symbol].low for symbol in derivation.reading.known}
    return {name: low for name, low in bounds.items() if math.isfinite(low)}


def _symbols_used(derivation: Derivation, augmentation: Augmentation) -> dict[str, list[str]]:
    """The names in each of phi, h, g and C."""
    parts, normaliser = augmentation.parts, derivation.normaliser
    used = {
        "PHI": parts.phi,
        "H": parts.h,
        "G": parts.g,
        "C": augmentation.factor or normaliser.factor,
    }
    if normaliser.integral is not None:
        used["C"] = Tuple(*used.values())
    return {f"{part}_USES": sorted(s.name for s in x.free_symbols) for part, x in used.items()}


def _guarded(expr: Expr, derivation: Derivation) -> Expr:
    return with_guarded_branches(
        expr, [s for s, d in derivation.domains.items() if d.is_data and not d.is_latent]
    )


def _finite_at_zero(expr: Expr, derivation: Derivation) -> Expr:
    """Student-t noise of scale exp(s) has log|y − f| in its h for s, and f may equal y."""

    def floored(x: Expr) -> Expr:
        is_size = isinstance(x, Abs) or (x.is_Pow and x.exp == 2)
        if not (is_size and x.has(*derivation.reading.other_latents)):
            return log(x)
        return (2 if x.is_Pow else 1) * log(Abs(x.args[0]) + TINY)

    return expr.replace(log, floored) if derivation.reading.other_latents else expr


def _log_c(factor: Expr, derivation: Derivation) -> Expr:
    log_c = Rewriter([derivation.symbols["y"], *derivation.latents]).log(factor)
    if derivation.reading.other_latents:
        log_c = _finite_at_zero(with_finite_tails(log_c), derivation)
    if derivation.normaliser.integral is not None:
        log_c -= Code("log_integral(values)")
    return derivation.where_allowed(_guarded(log_c, derivation), derivation.normaliser.first_count)


def _density_functions(derivation: Derivation, prefix: str = "") -> Iterator[str]:
    """The log density, as a function of the first latent."""
    y, f = derivation.symbols["y"], derivation.latents[0]
    normaliser, steps = derivation.normaliser, derivation.stabiliser.steps
    if (integral := normaliser.integral) is not None:
        doc = "The log of what is integrated to find C."
        yield function_source(
            "log_integrand", [y], _guarded(integral.log_integrand, derivation), doc, steps
        )
        yield _LOG_INTEGRAL.format(integral.support, integral.search)
    log_c = _log_c(normaliser.factor, derivation)
    yield function_source(f"{prefix}log_c", [y], log_c, "log C.")
    log_density = _guarded(derivation.log_kernel, derivation) + (
        Code(f"{prefix}log_c(y, values)") if log_c != 0 else 0
    )
    joined = with_shape_terms_joined(derivation.whole_log_density, y, derivation.latents)
    if joined is not None:
        total = 0 if integral is None else Code("log_integral(values)")
        log_density = _guarded(joined, derivation) - total
    log_density = derivation.where_allowed(log_density, normaliser.first_count)
    yield function_source(f"{prefix}log_density", [f, y], log_density, "log p(y|f).", steps)


def _guess_function(derivation: Derivation) -> str:
    if derivation.latent_guess is None:
        return _NO_GUESS
    y = derivation.symbols["y"]
    guess = Rewriter([y]).value(derivation.latent_guess)
    return function_source("latent_guess", [y], guess, "The f that y points to.")


def _augmentation_functions(derivation: Derivation, augmentation: Augmentation) -> Iterator[str]:
    r, y = derivation.symbols["r"], derivation.symbols["y"]
    parts, family, stabiliser = augmentation.parts, augmentation.family, derivation.stabiliser

    def value(expr: Expr) -> Expr:
        return _finite_at_zero(Rewriter([y]).value(expr), derivation)

    def function_of_r(name: str, result: Expr, doc: str) -> str:
        shifted = Code("r_safe", positive=True)
        steps = {shifted: r + TINY, **stabiliser.steps}
        return function_source(
            name, [r, y], _guarded(result, derivation).xreplace({r: shifted}), doc, steps
        )

    if augmentation.factor is not None:
        yield function_source("log_c", [y], _log_c(augmentation.factor, derivation), "log C.")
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
