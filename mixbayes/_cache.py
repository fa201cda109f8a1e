"""The opt-in cache of compiled code."""

import os
from pathlib import Path


def enable_compilation_cache(path: str | os.PathLike[str]) -> None:
    """Keep compiled code on disk, so that later processes need not compile it again.

    This switches on JAX's persistent cache for the whole process, which mixbayes otherwise never
    does. Call it before anything is compiled.

    Parameters
    ----------
    path : path
        A folder that only you can write to: JAX runs the code that it finds there.
    """
    import jax

    jax.config.update("jax_compilation_cache_dir", str(Path(path).expanduser().resolve()))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
