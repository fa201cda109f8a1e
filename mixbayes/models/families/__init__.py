"""The families, one to a file. Private.

A file here with no leading underscore holds the family of its name, and is found by that.
"""

import importlib
import pkgutil
from typing import Any

from mixbayes._errors import InputError, check_choice
from mixbayes.models.families._base import Family
from mixbayes.models.families._custom import Custom
from mixbayes.models.families._response import Given

FAMILIES: dict[str, type[Family]] = {
    kind.name: kind
    for module in pkgutil.iter_modules(__path__)
    if not module.name.startswith("_")
    for kind in vars(importlib.import_module(f"{__name__}.{module.name}")).values()
    if isinstance(kind, type)
    and getattr(kind, "name", None) == module.name
    and issubclass(kind, Family)
}


def resolve_family(family: Any, link: str | None, given: Given) -> Family:
    """Check the `family` and `link` arguments against the form of a response."""
    resolved = _named(_default(given) if family is None else family, link)
    is_survival = resolved.link is not None and resolved.name == "survival"
    if given.is_survival != is_survival:
        raise InputError(
            "family='survival' goes with a response written Surv(time, event), and no other does; "
            f"got {given.name!r} with the {resolved.name} family."
        )
    if given.cuts is not None and not is_survival:
        raise InputError(f"cuts applies only to survival times, not the {resolved.name} family.")
    if given.values[1:] and not (is_survival or resolved.is_binary):
        raise InputError(f"The response {given.name!r} counts successes: use family='binomial'.")
    return resolved.learn(given)


def _default(given: Given) -> str:
    if given.values[1:]:
        return "survival" if given.is_survival else "binomial"
    return "gaussian" if given.two_levels() is None else "bernoulli"


def _named(family: Any, link: str | None) -> Family:
    if callable(family):
        if link is not None:
            raise InputError("link does not apply to a family function: apply it to eta inside.")
        return Custom.of(family, lambda predictors, row: family(predictors[0], row["y"]))
    check_choice("family", family, FAMILIES)
    links = FAMILIES[family].links
    check_choice(f"For the {family} family, link", links[0] if link is None else link, links)
    return FAMILIES[family](link or links[0])
