"""The part that each site of a user's model plays."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mixbayes._errors import InputError, listing, suggestion
from mixbayes.models.numpyro.graph import trace
from mixbayes.models.numpyro.program import Program, Site


def make_program(
    function: Callable[..., Any],
    arguments: Mapping[str, Any],
    fixed: Sequence[str],
    random: Sequence[str],
) -> Program:
    """Check the sites that were named. The program's `effects` are in the order of `random`."""
    program = Program(function, dict(arguments))
    sites = program.survey()
    known = [name for name, site in sites.items() if site.kind in ("latent", "deterministic")]
    for name in (*fixed, *random):
        if name not in known:
            raise InputError(
                f"The NumPyro function has no site {name!r}. {suggestion(name, known)}"
            )
    if both := set(fixed) & set(random):
        raise InputError(
            f"{listing(sorted(both))} is named in both fixed and random. In a hierarchical model, "
            "name the population's mean in fixed and the groups' values in random."
        )
    observed = tuple(name for name, site in sites.items() if site.kind == "observed")
    if not observed and not any(site.kind == "factor" for site in sites.values()):
        raise InputError(
            "The NumPyro function observes nothing. Pass the response among the data, so that a "
            "site has obs=."
        )
    effects: list[str] = []
    for name in random:
        others = {*fixed, *random, *effects}
        is_latent = sites[name].kind == "latent"
        effects.append(name if is_latent else _behind(program, sites, name, others))
    return replace(
        program, fixed=tuple(fixed), effects=tuple(effects), observed=observed, sites=sites
    )


def _behind(program: Program, sites: dict[str, Site], name: str, others: set[str]) -> str:
    """Find the latent site that makes a deterministic one vary by group."""
    shapes = {key: site.free_shape for key, site in sites.items() if site.kind == "latent"}
    sources = trace(lambda inputs: program.run(inputs).messages[name]["value"], shapes).sources
    size = np.prod(sites[name].shape)
    found = sorted(key for key in sources - others if np.prod(sites[key].shape) == size)
    if len(found) != 1:
        raise InputError(
            f"The deterministic site {name!r} must come from one latent site of its own size, and "
            f"it comes from {listing(found) or 'none'}. Name those that vary by group in random."
        )
    return found[0]


def element_names(name: str, shape: tuple[int, ...], labels: Any = None) -> list[str]:
    """Name the elements of a site, by their positions or by the user's `labels`."""
    if labels is None:
        return [f"{name}[{','.join(map(str, at))}]" if at else name for at in np.ndindex(shape)]
    return [f"{name}[{label}]" for label in labels]
