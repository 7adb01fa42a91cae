"""The exception and the warning that a caller may want to single out."""


class OutOfDomainError(ValueError):
    """A position lies where the ensemble has no values: outside, in a hole or on masked nodes."""


class PhIKWarning(UserWarning):
    """The computation went through, but its result is probably not what was intended."""
