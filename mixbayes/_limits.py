"""Limits on the size of a model, checked before anything large is allocated."""

import contextlib
import math
import os
from pathlib import Path

from mixbayes._errors import InputError

MAX_TERMS = 10_000
MAX_FIXED_COLUMNS = 10_000
MAX_SMOOTH_COLUMNS = 150
MAX_RANDOM_COLUMNS = 2_000
MAX_ERROR_COLUMNS = 200
MAX_AVERAGED = (500, 50)
MAX_LEVELS = 1_000
MAX_VISITS = 200
MAX_LINKS = 4_000_000
MAX_RELATIVES = 10_000


def machine_memory() -> float:
    """Return the bytes of memory of this machine or container; infinite where it will not say."""
    sizes = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(ValueError, OSError):
        sizes.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(sizes)


def check_memory(n_numbers: float, what: str, cure: str) -> None:
    """Refuse work that must hold more floating-point numbers than the machine can."""
    needed = 8 * n_numbers
    if needed > 2**27 and needed > 0.8 * (memory := machine_memory()):
        raise InputError(
            f"{what} would need about {needed / 1e9:,.1f} GB of memory, and this machine has "
            f"{memory / 1e9:,.1f} GB. {cure}"
        )
