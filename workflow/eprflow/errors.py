"""The one exception that users are meant to see."""


class EprflowError(ValueError):
    """Bad input or a failed run. The message names the cause and, where there is one, the remedy."""
