"""Starting a model from the data: every unset value, and every default prior."""

from autoconj.gp.starting.guesses import latent_signal
from autoconj.gp.starting.model import merged_rows, start

__all__ = ["latent_signal", "merged_rows", "start"]
