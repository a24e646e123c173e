"""The warnings that tell a user when the model that runs is not simply the formula typed."""

from collections.abc import Mapping

import numpy as np

from autoconj.compiler.common import probes
from autoconj.compiler.derivation import Derivation
from autoconj.compiler.pipeline import Compiled, compile_stored
from autoconj.compiler.syntax.reading import LATENTS
from autoconj.gp.parameters import Param
from autoconj.likelihood.emitted import load
from autoconj.likelihood.supports import support_advice
from autoconj.runtime import warn


def object_if_pseudo(derivation: Derivation) -> None:
    """Warn of a new declaration whose total over y depends on f; with several latents, refuse it.

    A scale latent would only grow to raise that total, and normalising at every row is too slow.
    """
    if not derivation.normaliser.is_pseudo:
        return
    declaration = derivation.declaration
    hint = "a missing term" if declaration.log_density else "a factor in y that C must hold"
    if declaration.support == "binary" and not derivation.reading.zero_one:
        hint += ", and that it is written for y = ±1"
    fault = f"The total of {declaration.name} over y depends on {' or '.join(declaration.latents)}"
    advice = support_advice(declaration.support)
    if derivation.conditionals:
        raise ValueError(
            f"{fault}, so it is not a density. {advice} Declare a log density with every term that "
            "has a latent in it, such as -s for a scale exp(s). To use the formula as a "
            "pseudo-likelihood, pass pseudo=True."
        )
    warn(
        f"{fault}, so it is a pseudo-likelihood and not a density. {advice} Check for {hint}. "
        "If you mean it, pass pseudo=True. log_prob and predictions normalise it. Inference uses "
        "it as it stands, unless its parameters are learned: then it is normalised too, which "
        "can take minutes and rules out gibbs.",
        UserWarning,
    )


def warn_if_stored_model_was_wrong(
    compiled: Compiled, params: Mapping[str, Param], version_1: bool
) -> None:
    """Warn that a saved result was fitted with another model than its declaration says."""
    derivation = compiled.derivation
    if compiled.refusal is not None:
        fault = f"is read as it was when it was saved, but is refused today. {compiled.refusal}"
    elif version_1 and _differs_from_version_1(compiled, params):
        fault = "was compiled wrongly when it was saved. It is corrected, but the posterior is not."
    elif (
        version_1 and derivation.normaliser.is_pseudo and not all(p.fixed for p in params.values())
    ):
        fault = "is a pseudo-likelihood, and any parameters were learned without normalising it."
    else:
        return
    name = derivation.declaration.name
    warn(f"The likelihood {name} {fault} Do not trust this result: fit it again.", UserWarning)


@np.errstate(all="ignore")
def _differs_from_version_1(compiled: Compiled, params: Mapping[str, Param]) -> bool:
    """Version 1 misread labels 0 and 1, counts from 1, and conditions on a value of 0."""
    derivation, reading = compiled.derivation, compiled.derivation.reading
    if reading.zero_one or derivation.normaliser.first_count:
        return True
    if not reading.compared - {"y", "f"}:
        return False
    old = compile_stored(derivation.declaration, params, as_version_1=True)
    modules = [load(x.source, on_numpy=True) for x in (old, compiled)]
    for probe in probes.all_settings(derivation.domains):
        if all(probe[symbol] >= 0 for symbol in reading.known):
            values = probes.by_name(probe)
            f, y = np.array(LATENTS)[:, None], np.array(reading.outcomes(values))
            then, now = (module.log_density(f, y, values) for module in modules)
            if np.any(np.abs(then - now) > 1e-6 * (1 + np.abs(now))):
                return True
    return False
