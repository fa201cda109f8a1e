"""The families, one to a file. Private."""

from typing import Any

from mixbayes._errors import InputError, check_choice
from mixbayes.models.families.base import Family
from mixbayes.models.families.bernoulli import Bernoulli
from mixbayes.models.families.beta import Beta
from mixbayes.models.families.beta_binomial import BetaBinomial
from mixbayes.models.families.binomial import Binomial
from mixbayes.models.families.custom import Custom
from mixbayes.models.families.gamma import Gamma
from mixbayes.models.families.gaussian import Gaussian
from mixbayes.models.families.lognormal import Lognormal
from mixbayes.models.families.nbinom1 import NegativeBinomial1
from mixbayes.models.families.negative_binomial import NegativeBinomial
from mixbayes.models.families.ordinal import Ordinal
from mixbayes.models.families.poisson import Poisson
from mixbayes.models.families.response import Given
from mixbayes.models.families.student_t import StudentT
from mixbayes.models.families.survival import Survival
from mixbayes.models.families.truncated_negative_binomial import TruncatedNegativeBinomial
from mixbayes.models.families.truncated_poisson import TruncatedPoisson

FAMILIES: dict[str, type[Family]] = {
    kind.name: kind
    for kind in (
        Bernoulli,
        Beta,
        BetaBinomial,
        Binomial,
        Gamma,
        Gaussian,
        Lognormal,
        NegativeBinomial1,
        NegativeBinomial,
        Ordinal,
        Poisson,
        StudentT,
        Survival,
        TruncatedNegativeBinomial,
        TruncatedPoisson,
    )
}


def resolve_family(family: Any, link: str | None, given: Given) -> Family:
    """Check the `family` and `link` arguments against the form of a response."""
    resolved = _named(_default(given) if family is None else family, link)
    is_survival = isinstance(resolved, Survival)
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
