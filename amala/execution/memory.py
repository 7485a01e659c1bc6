"""How much memory this process may still take, and the refusal of work that needs more."""

import os
import re
import sys

from amala._cgroups import memory_left
from amala._errors import InputError

_UNITS = {"": 1, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12, "ki": 2**10, "mi": 2**20, "gi": 2**30, "ti": 2**40}
_NOT_WORTH_ASKING = 2**24  # asking takes longer than reading a small image


def available_memory() -> int:
    """Bytes still to be had: the least that the machine, a container or job, and `ulimit -v` leave."""
    import psutil

    room = [psutil.virtual_memory().available, *memory_left()]
    if sys.platform != "win32":
        import resource

        limit = resource.getrlimit(resource.RLIMIT_AS)[0]
        if limit != resource.RLIM_INFINITY:
            room.append(limit - psutil.Process().memory_info().vms)
    return max(int(min(room)), 0)


def room() -> float:
    """The bytes that this process may still take. AMALA_MEMORY_LIMIT caps what it takes in all."""
    text = os.environ.get("AMALA_MEMORY_LIMIT", "").strip()
    if not text:
        return available_memory()
    import psutil

    found = re.fullmatch(r"(\d+\.?\d*) *((?:[kmgt]i?)?)b?", text.lower())
    if not found:
        raise InputError(f"AMALA_MEMORY_LIMIT is a size such as 8GB or 500MB, not {text!r}")
    limit = float(found[1]) * _UNITS[found[2]]
    return min(available_memory(), max(limit - psutil.Process().memory_info().rss, 0))


def require_memory(n_bytes: float, what: str, way_out: str) -> None:
    if n_bytes > _NOT_WORTH_ASKING and n_bytes > (available := available_memory()):
        raise memory_refusal(what, n_bytes, available, way_out)


def memory_refusal(what: str, needed: float, available: float, way_out: str) -> InputError:
    sizes = f"about {format_bytes(needed)} of memory, but {format_bytes(available)} is available"
    return InputError(f"{what} needs {sizes}; {way_out}")


def format_bytes(n_bytes: float) -> str:
    units = ["bytes", "kB", "MB", "GB", "TB", "PB"]
    while n_bytes >= 999.5 and len(units) > 1:
        n_bytes /= 1000
        del units[0]
    return f"{n_bytes:.3g} {units[0]}"
