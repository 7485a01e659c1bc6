"""Which amala this is."""

from amala._feedback import warn

__version__ = "0.1.0"


def build() -> str:
    """The last bits of a result depend on these, and a Markov chain amplifies them."""
    from amala._core.dispatch import INSTRUCTION_SET

    return f"amala {__version__} with {INSTRUCTION_SET} kernels"


def warn_of_other_build(what: str, other: str) -> None:
    if other != build():
        outcome = "The fit goes on and is as valid, but it will not repeat bit for bit."
        warn(f"{what} {other}, and this is {build()}. {outcome}", RuntimeWarning)
