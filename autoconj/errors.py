"""The errors and warnings that callers may want to catch by type."""


class NotCompletelyMonotone(ValueError):
    """A declared phi is not completely monotone, so it is no Gaussian scale mixture."""


class NumericalError(ValueError):
    """A fit or a prediction turned non-finite."""


class ConvergenceWarning(UserWarning):
    """An optimiser stopped before it converged, or chains have not mixed."""


class InterruptedWarning(UserWarning):
    """Ctrl-C ended a run, and the result holds the work done until then."""


class MissingStructureWarning(UserWarning):
    """A fit's inducing points cannot follow the data: the residuals of nearby rows agree."""
