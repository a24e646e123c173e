"""A reading as SymPy expressions, in the form C·exp(g·f)·phi(h²) if it has that form."""

import re
from typing import NamedTuple

import sympy
from sympy import Expr, S
from sympy.logic.boolalg import Boolean

from autoconj.compiler.form.decompose import Decomposition, check_symbols, decompose
from autoconj.compiler.form.given_others import recover_given_others
from autoconj.compiler.syntax.declaration import Declaration
from autoconj.compiler.syntax.exclusions import split_exclusions
from autoconj.compiler.syntax.parse import naming_errors, to_sympy
from autoconj.compiler.syntax.reading import Reading
from autoconj.errors import NotCompletelyMonotone


class Form(NamedTuple):
    """`parts` and the `factor` declared for C, or else a `reason` why there are none.

    `log_density` is set if that was declared, and holds where `allowed` does.
    """

    log_density: Expr | None
    parts: Decomposition | None
    factor: Expr = S.One
    reason: str | None = None
    allowed: Boolean = S.true

    def without_parts(self, reason: str) -> "Form":
        return self._replace(parts=None, factor=S.One, reason=reason)


def find_form(reading: Reading) -> Form:
    """Take the declared parts, or recover them from a log density."""
    symbols, domains, declaration = reading.symbols, reading.domains, reading.declaration
    given, allowed = {}, S.true
    for part, tree in reading.trees:
        with naming_errors(Declaration.title(part), declaration.formulas[part]):
            if part == "log_density":
                tree, condition = split_exclusions(tree)
                allowed = _checked_exclusion(to_sympy(condition, symbols), reading)
            given[Declaration.title(part)] = to_sympy(tree, symbols)
    check_symbols(given, symbols, declaration.latents)
    r, _, f = reading.variables
    if declaration.log_density is None:
        try:
            parts = decompose(given["phi"], given["h"], given["g"], r, f, domains)
        except NotCompletelyMonotone as error:
            raise with_log_density_advice(error, declaration) from None
        return Form(None, parts, parts.absorbed * given.get("C", S.One))
    (density,) = given.values()
    return form_of_density(density, reading)._replace(allowed=allowed)


def form_of_density(density: Expr, reading: Reading) -> Form:
    """Recover the parts from a log density, in the latent that the reading is for."""
    (r, _, f), domains, form = reading.variables, reading.domains, Form(density, None)
    found = recover_given_others(density, reading)
    if isinstance(found, str):
        return form.without_parts(found)
    try:
        parts = decompose(found.phi, found.h, found.g, r, f, domains)
    except ValueError as error:
        return form.without_parts(str(error))
    return form._replace(parts=parts, factor=parts.absorbed * found.C)


def with_log_density_advice(error: ValueError, declaration: Declaration) -> ValueError:
    """The refusal of a declared phi, with the same model as a log density to use instead."""
    given = declaration.formulas
    phi = re.sub(r"\br\b", lambda _: f"(({given['h']})**2)", given["phi"])
    density = f"log({phi})" + f" + ({given['g']})*{declaration.latents[0]}" * (given["g"] != "0")
    density += f" + log({given['C']})" if "C" in given else ""
    return type(error)(
        f"{str(error).rstrip('.')}. Every method but gibbs can take it without an augmentation, as "
        f"Likelihood.from_log_density({density!r}) with the same other arguments."
    )


def _checked_exclusion(allowed: Boolean, reading: Reading) -> Boolean:
    """Only a discrete y may be ruled out, by its own value and the known quantities."""
    y = reading.symbols["y"]
    if unknown := {symbol.name for symbol in allowed.free_symbols - {y, *reading.known}}:
        cause = next((x for x in reading.declaration.latents if x in unknown), "a parameter")
        raise ValueError(
            f"a -oo branch must not depend on {cause}, as "
            "inference needs a slope to follow. Put a finite penalty there instead, such as "
            "-10 times the squared distance beyond the limit"
        )
    if allowed != sympy.true and not reading.domains[y].integer:
        raise ValueError(
            "a continuous y cannot have a -oo branch, so leave it out. For y > 0 pass "
            "support='positive', and for other limits support=(low, high)"
        )
    return allowed
