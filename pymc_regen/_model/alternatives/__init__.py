"""What a reviewer would try in place of a model's priors, likelihood and data."""


class NotAskableError(ValueError):
    """The message says why, as a clause."""
