"""The error that users see."""

from collections.abc import Callable, Sequence
from typing import TypeVar

_Result = TypeVar("_Result")


class InputError(ValueError):
    """A file or setting cannot be used. The message names it, the cause and the mend.

    The command line prints the message alone and exits with status 2.
    """


class NoRowsError(InputError):
    """A table has no rows, as a logger's newest file may not have yet."""


class ContractError(InputError):
    """A model breaks the contract: it knows the future, or what is scored is not what would be deployed."""


def check_choice(key: str, value: object, choices: Sequence[str]) -> None:
    """Raise :class:`InputError` unless ``value``, of the config key ``key``, is one of ``choices``."""
    if value not in choices:
        raise InputError(f"{key}={value} is not known. Choose from {', '.join(choices)}.")


def check_number(key: str, value: object, unit: str) -> None:
    """Raise :class:`InputError` unless ``value``, of the config key ``key``, is a plain number of ``unit``."""
    if not isinstance(value, int | float):
        raise InputError(f"{key}={value} cannot be used. Give a plain number of {unit}.")


def user_error(error: BaseException | None) -> InputError | None:
    """The :class:`InputError` that caused ``error``, if one did. Hydra wraps those that a constructor raises."""
    while error is not None and not isinstance(error, InputError):
        error = error.__cause__
    return error


def _unless_fault(result: _Result | InputError) -> _Result:
    """One result of a batch, in which a fault stands in place of what it spoiled."""
    if isinstance(result, InputError):
        raise result
    return result


def _or_fault(make: Callable[..., _Result], *arguments: object) -> _Result | InputError:
    """The inverse of :func:`_unless_fault`."""
    try:
        return make(*arguments)
    except InputError as error:
        return error
