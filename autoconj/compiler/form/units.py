"""Dimensional analysis: the power of f's unit that each parameter carries."""

from collections.abc import Iterator, Sequence

import numpy as np
import sympy
from sympy import Expr, Symbol

_HOMOGENEOUS = (sympy.Add, sympy.Abs, sympy.Max, sympy.Min)
_LAST_RESORT = (
    1e-4  # The least-norm solution leaves an unknown with so small a weight at 0 if it can.
)


def units(
    log_kernel: Expr,
    latent_guess: Expr | None,
    f: Symbol,
    params: Sequence[Symbol],
    others: Sequence[Symbol] = (),
) -> dict[str, float]:
    """The power of f's unit in each parameter, given that `latent_guess` has f's unit.

    Where a formula mixes units, a symbol's first use wins. A function of the `others` latents,
    such as exp(s), takes whatever unit no parameter can.
    """
    if latent_guess is None:
        return {param.name: 0.0 for param in params}
    functions = log_kernel.atoms(sympy.Function)
    links = sorted(
        (x for x in functions if x.free_symbols and x.free_symbols <= {*others}), key=str
    )
    unknowns = [*params, *sorted(log_kernel.free_symbols - {*params, f}, key=str), *links, f]
    sizes = [_LAST_RESORT if unknown in links else 1.0 for unknown in unknowns]
    basis = dict(zip(unknowns, np.diag(sizes), strict=True))
    balances: list[np.ndarray] = []
    for term in sympy.Add.make_args(log_kernel):
        balances.append(_unit(term, {**basis, latent_guess: basis[f]}, balances))
    kept, solution = np.zeros((1, len(unknowns))), np.zeros(len(unknowns) - 1)
    for balance in balances:
        system = np.vstack([kept, balance])
        attempt = np.linalg.lstsq(system[:, :-1], -system[:, -1], rcond=None)[0]
        if np.allclose(system[:, :-1] @ attempt, -system[:, -1]):
            kept, solution = system, attempt
    return {param.name: round(float(solution[i]), 6) + 0.0 for i, param in enumerate(params)}


def _unit(node: Expr, basis: dict[Expr, np.ndarray], balances: list[np.ndarray]) -> np.ndarray:
    """The unit of `node`, linear in the unknown ones; what must be unitless joins `balances`."""
    if node in basis:
        return basis[node]
    none = 0 * next(iter(basis.values()))
    if node.is_Pow and node.exp.is_number:
        return float(node.exp) * _unit(node.base, basis, balances)
    parts = [_unit(arg, basis, balances) for arg in _operands(node)]
    if node.is_Mul:
        return sum(parts, none)
    if isinstance(node, (*_HOMOGENEOUS, sympy.Piecewise)):
        balances.extend(part - parts[0] for part in parts[1:])
        return parts[0]
    # The log of a scale is balanced by the density's own unit.
    if not isinstance(node, sympy.log | sympy.sign):
        balances.extend(parts)
    return none


def _operands(node: Expr) -> Iterator[Expr]:
    """Zero is left out, as it goes with any unit."""
    operands = (arg.expr if isinstance(node, sympy.Piecewise) else arg for arg in node.args)
    return (operand for operand in operands if operand != 0)
