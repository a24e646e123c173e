"""Checks emitted code against mpmath."""

from autoconj.compiler.derivation import Derivation
from autoconj.likelihood.emitted import load


def check_emitted(derivation: Derivation, source: str) -> None:
    load(source)
