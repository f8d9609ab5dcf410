"""The roots of all that the package raises and warns."""


class PpqlError(Exception):
    """Input that ppql cannot use. The message names the cause and the remedy."""

    __module__ = "ppql"


class PpqlWarning(UserWarning):
    """Something was left out, assumed or in doubt. Its ``args[0]`` is the `Note`."""

    __module__ = "ppql"
