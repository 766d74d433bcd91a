"""The error that users see."""


class InputError(ValueError):
    """A file or setting cannot be used. The message names it, the cause and the mend.

    The command line prints the message alone and exits with status 2.
    """
