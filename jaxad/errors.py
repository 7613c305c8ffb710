"""The errors that a user can cause and cure."""


class JaxadError(ValueError):
    """Bad input. The message is one line that names the cause and, if there is one, the cure."""


class DivergenceError(JaxadError):
    """Training produced a loss or a weight that is not finite."""


class NotFittedError(JaxadError, AttributeError):
    """Also an AttributeError, so that `hasattr(detector, "threshold_")` works."""


class JaxadWarning(UserWarning):
    """Input that was usable only after a repair, which the message describes."""
