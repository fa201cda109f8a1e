"""Names for parameters as NumPyro sites and ArviZ variables."""

from mixbayes.inference.estimates import Fitted
from mixbayes.models.terms.grouped import RandomTerm


def effects_name(factor: RandomTerm, name: str = "") -> str:
    """Name a random term's effects. `name` stands in for the term's own."""
    return f"{'wiggles' if factor.is_smooth else 'random'}_{name or factor.name}"


def family_names(fit: Fitted) -> dict[str, str]:
    """Give each parameter of the family and the errors a name that nothing else has."""
    design = fit.spec.design
    names = [
        *fit.estimates.family_params,
        *(p.name for p in design.parts(fit.structure.errors)),
    ]
    patterns = ("sd_{}", "corr_{}", "random_{}", "cholesky_{}", "{}_term", "{}_pair", "{}_level")
    taken = {"fixed", "fixed_term", "chain", "draw"}
    taken |= {pattern.format(factor.name) for pattern in patterns for factor in design.factors}
    taken |= set(map(effects_name, design.factors))
    return {name: unique_name(name, taken) for name in names}


def unique_name(name: str, taken: set[str]) -> str:
    """Make a name fit netCDF, which keeps the slash for itself, and add it to those `taken`."""
    name = name.replace("/", "_")
    while name in taken:
        name += "_"
    taken.add(name)
    return name
