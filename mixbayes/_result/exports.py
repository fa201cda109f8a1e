"""A Result as text, as files, for ArviZ and for NumPyro."""

from collections.abc import Callable, Mapping
from typing import Any

from mixbayes._errors import issue
from mixbayes.analysis.tests import summary_tests
from mixbayes.export.saved import archive
from mixbayes.export.saved import result as saved_result
from mixbayes.export.writing import PathLike, write_atomically
from mixbayes.results import summary
from mixbayes.results.imputations import require_whole
from mixbayes.results.record import Recorded


class Exports(Recorded):
    """The methods of a `Result` that show it or hand it on."""

    __slots__ = ()

    def summary(self, *, se: str | None = None) -> str:
        """Describe the result in text.

        Parameters
        ----------
        se : {"model", "robust"}, optional
            As for `table`.

        Returns
        -------
        str
            What was kept and dropped, the estimates, the evidence and any warnings.
        """
        return summary.as_text(summary_tests.summary(self._record, se))

    def report(self, path: PathLike, *, se: str | None = None) -> None:
        """Write one self-contained HTML page with the summary, tables, methods and plots.

        Parameters
        ----------
        path : path
            The file to write.
        se : {"model", "robust"}, optional
            As for `table`.
        """
        from mixbayes.export.report import render

        write_atomically(path, lambda file: file.write(render(self, se).encode()))

    def save(self, path: PathLike) -> None:
        """Write the result, with the data that it used, to one file that `load` reads.

        Parameters
        ----------
        path : path
            The file to write. It is replaced whole or not at all.
        """
        archive.save(saved_result.write_result(self._record), path, saved_result.read_result)

    def to_arviz(
        self,
        method: str = "approximate",
        *,
        draws: int | None = None,
        posterior_predictive: bool = False,
        log_likelihood: bool | str = False,
        prior: bool = False,
        priors: Mapping[str, Any] | None = None,
        warmup: int = 1000,
        chains: int | None = None,
        target_accept_prob: float | None = None,
        seed: int = 0,
        progress: bool | None = None,
    ) -> Any:
        """Export draws, the data and the path to ArviZ.

        Parameters
        ----------
        method : {"approximate", "nuts"}
            ``"approximate"`` draws around the estimates, and is not a posterior sample.
            ``"nuts"`` samples the selected model's posterior. The attribute ``draws`` of the
            ``posterior`` group says what it holds.
        draws : int, optional
            Draws in each chain: by default 256, or 1000 for NUTS.
        posterior_predictive : bool
            Add new responses, given the random effects.
        log_likelihood : bool or "group"
            Add the log-likelihood of each row, given the random effects; or of each group of the
            outermost factor with the effects integrated out, so that ``loo`` leaves out a group.
        prior : bool
            Add the groups ``prior`` and ``prior_predictive``.
        priors : dict, optional
            For NUTS and for `prior`: see `numpyro_model`.
        warmup : int
            For NUTS, the warm-up iterations of each chain.
        chains : int, optional
            For NUTS, the number of chains: by default 4.
        target_accept_prob : float, optional
            For NUTS; 0.85 by default. A value nearer to 1 takes smaller steps, which can cure
            divergences.
        seed : int
            Fixes the draws.
        progress : bool, optional
            For NUTS, show progress on standard error. By default, at a terminal or in a notebook.

        Returns
        -------
        arviz.InferenceData or xarray.DataTree
            Whichever the installed ArviZ uses. For a formula, ``posterior`` holds ``fixed``, the
            family's parameters, and ``sd_g``, ``corr_g`` and ``random_g`` for each factor g, over
            the kept terms. A curve has ``sd_s(x)`` and ``wiggles_s(x)``. Where they apply, there
            are also the groups ``observed_data``, ``constant_data``, ``imputed``,
            ``sample_stats``, ``path``, ``e_step``, ``trace`` and ``penalty_trace``.
        """
        from mixbayes.export.inference_data import export

        data, notes = export(
            self._record,
            method,
            draws,
            posterior_predictive,
            log_likelihood,
            prior,
            priors,
            warmup,
            seed,
            chains,
            target_accept_prob,
            progress,
        )
        issue(notes)
        return data

    def numpyro_model(self, priors: Mapping[str, Any] | None = None) -> Callable[[], None]:
        """Return the selected model as a NumPyro model with priors, holding its data.

        Parameters
        ----------
        priors : dict, optional
            NumPyro distributions, in your data's units, that replace the weakly informative
            defaults. Keys are the kept fixed columns, ``"sd(x|g)"`` for a random column (with
            ``1`` for the intercept), ``"corr(g)"`` for a factor's Cholesky correlations, and the
            family's parameters. ``"fixed"`` and ``"sd"`` set all slopes or standard deviations.
            Other keys are ``"rho"``, ``"dispersion~x"``, ``"zero_inflation~x"``, and
            ``"loadings(g)"`` under a reduced rank. With several correlated blocks, each is named by
            its first term, as in ``"corr(x|g)"``. A column named like another key is
            ``"fixed[sigma]"``.

        Returns
        -------
        callable
            A function that needs no arguments, for ``numpyro.infer.MCMC`` or ``SVI``. Its effects
            are non-centred. Under ``Predictive``, or called with ``y=None``, it draws new
            responses for the same rows. If the model came from a hierarchical NumPyro function, it
            is that function with the dropped candidates at 0, and takes any of its arguments.
        """
        from mixbayes.export.user_model import reduced_model
        from mixbayes.inference.sampling.posterior import BayesianModel

        require_whole(self._record, "numpyro_model", "Use to_arviz(), or missing='drop'.")
        if self._record.parameters is not None:
            return reduced_model(self._record, priors)
        return BayesianModel(self._record, priors)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return summary.as_html(summary_tests.summary(self._record))
