"""The package's exceptions and warnings."""

from sklearn import exceptions


class ConvergenceWarning(exceptions.ConvergenceWarning):
    """A fit or an estimate should not be trusted; the message says what to change."""


class UnsupportedSpaceError(ValueError, TypeError, NotImplementedError):
    """The space is no manifold that can be adapted, or the equation has no steady law on it."""


class RetractionError(RuntimeError):
    """A point could not be brought back to the manifold."""


class FileFormatError(ValueError):
    """A file is not a whole, saved sampler that this release can read."""


class NotGibbsError(ValueError, AttributeError):
    """The request needs one density that is known up to a constant, and there is none."""
