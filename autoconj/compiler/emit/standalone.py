"""`emit`: one model as the text of a module that runs without SymPy."""

import json
from pprint import pformat

from autoconj.compiler.common.codegen import text_literal
from autoconj.gp.description import describe
from autoconj.gp.model import GP, check_model

_HEAD = '''"""Inference for one Gaussian-process model, written by autoconj.emit.

It needs JAX and autoconj's runtime. The likelihood below is already derived and checked.
"""

import autoconj
from autoconj.gp.description import rebuild
from autoconj.likelihood.compiled import CompiledLikelihood

LIKELIHOOD_SOURCE = {source}

MODEL = {description}


def _likelihood(declaration, params):
    return CompiledLikelihood.from_source(LIKELIHOOD_SOURCE, params)


def model(mean=None, kernels=()):
    """The model. Pass a mean function or your own kernels' classes here and to the calls below."""
    return rebuild(MODEL, _likelihood, mean, kernels)
'''
_CALL = '''

def {method}(X, y, *, mean=None, kernels=(), **options):
    """autoconj.{method} for this model."""
    return autoconj.{method}(model(mean, kernels), X, y, **options)
'''


def emit(model: GP) -> str:
    """Write one model as a Python module that runs without SymPy.

    Args:
        model: The `GP` to write.

    Returns:
        The module's text. It has `model()`, and `cavi`, `svi` and `gibbs`, each (X, y, **options).

    Examples:
        >>> import autoconj, likelihood_zoo as zoo
        >>> module = {}
        >>> exec(autoconj.emit(autoconj.GP(zoo.cauchy())), module)
        >>> module["model"]().likelihood.name
        'cauchy'
    """
    # JSON turns NumPy's strings and numbers into plain ones, whose repr needs no import.
    plain = json.loads(json.dumps(describe(check_model(model)), default=lambda x: x.item()))
    description = pformat(plain, width=92, sort_dicts=False)
    source = getattr(model.likelihood, "source", None)
    head = _HEAD.format(
        source="None" if source is None else text_literal(source),
        description=description.replace("\n", "\n" + " " * len("MODEL = ")),
    )
    calls = (_CALL.format(method=method) for method in ("cavi", "svi", "gibbs"))
    # Other characters occur only in string literals; escaped, they survive any file encoding.
    return "".join([head, *calls]).encode("ascii", "backslashreplace").decode()
