"""Binary outcomes."""

from mixbayes.models.families.binomial import Binomial
from mixbayes.models.families.response import Given, Response


class Bernoulli(Binomial):
    """One trial in each row."""

    name = "bernoulli"

    def read(self, given: Given) -> Response:
        response = super().read(given)
        trials = response.rows["trials"]
        given.require(self.name, trials == 1, trials, "one trial a row (or use family='binomial')")
        return response
