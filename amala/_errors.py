"""The one error that bad input raises. Whatever a library raises on a bad file becomes one line that names it."""

from collections.abc import Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """A file, array or option cannot be used. The message is one line that names it and the cause."""


def describe(error: BaseException) -> str:
    """The cause of an error in a few words, on one line."""
    if isinstance(error, OSError) and error.strerror:
        return error.strerror[0].lower() + error.strerror[1:]
    return " ".join(str(error).split())[:200] or type(error).__name__


@contextmanager
def interpreting(name: object) -> Iterator[None]:
    """Whatever the block finds missing or misshapen in what was read from the file, it is blamed on the file."""
    try:
        yield
    except InputError:
        raise
    except (KeyError, ValueError, TypeError, IndexError, AttributeError) as error:
        raise InputError(f"{name}: is damaged ({type(error).__name__}: {error})") from error


@contextmanager
def reading(name: object) -> Iterator[None]:
    """Blame the file called `name` for any failure inside: decoders raise errors of every type."""
    try:
        yield
    except InputError:
        raise
    except MemoryError as error:
        raise InputError(f"{name}: too large for this machine's memory, or its header is damaged") from error
    except OSError as error:
        cause = describe(error) if error.errno else f"it is damaged or cut short ({describe(error)})"
        raise InputError(f"{name}: cannot be read: {cause}") from error
    except Exception as error:
        cause = f"it is damaged, cut short or in another format ({describe(error)})"
        raise InputError(f"{name}: cannot be read: {cause}") from error
