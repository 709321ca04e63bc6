"""The errors that a user can cause. Each message is one line that names the file and the cause."""


class RobaError(Exception):
    """The base of all errors that this package raises on purpose."""


class InputError(RobaError):
    """A database, model, image list or array is missing, damaged or unusable."""


class OutputError(RobaError):
    """The output cannot be written. What was there before is untouched."""


class OptionError(RobaError, ValueError):
    """An option has a bad value, or contradicts another."""
