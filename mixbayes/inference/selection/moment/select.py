"""Selection by the moment method: the random effects first, then the fixed ones."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Literal

import numpy as np
from scipy import optimize

from mixbayes._arrays import Array
from mixbayes._errors import EstimateWarning, MixbayesWarning, check_count
from mixbayes.inference.criteria import generalised_cv
from mixbayes.inference.layout import Layout
from mixbayes.inference.likelihood.gaussian.likelihood import GaussianLikelihood
from mixbayes.inference.outcome import Outcome, Step, Task, choose, require_estimable
from mixbayes.inference.problem import Params
from mixbayes.inference.selection.moment.loss import MomentLoss
from mixbayes.inference.selection.moment.shrinkage import Estimate, Garrote, repair, thresholded
from mixbayes.inference.selection.moment.uncertainty import GroupEquations
from mixbayes.inference.selection.term_groups import (
    TermGroups,
    lasso_levels,
    lasso_path,
    relative,
    residual_squares,
)
from mixbayes.models.design import Structure

_N_FOLDS = 5


def select_moment(
    task: Task,
    *,
    variant: Literal["sandwich", "iterative", "one_step", "hard"] = "sandwich",
    criterion: Literal["bic2", "bic1", "gcv1", "gcv2"] = "bic2",
    fixed_criterion: Literal["bic", "gcv", "cv"] = "bic",
    adaptive_weights: Literal["gls", "ols", "none", "ridge"] = "gls",
    n_lambdas: int = 100,
) -> Outcome:
    """Shrink the moment estimate of the covariance, then select by a lasso on feasible GLS."""
    check_count("n_lambdas", n_lambdas, 2)
    problem = task.problem
    require_estimable(problem, Structure.full(problem.design))
    method = MomentSelection(task)
    estimates = list(method.shrink(variant, n_lambdas))
    first, random = choose([method.random_step(each, criterion) for each in estimates])
    cov = next(cov for level, cov, _ in estimates if level == random.values["lambda"])
    params = method.working_estimates(cov, random)
    second, best = choose(
        list(method.fixed_steps(random.structure, params, adaptive_weights, fixed_criterion))
    )

    layout = Layout(problem, best.structure)
    equations = GroupEquations(problem, layout, method.likelihood.group_sums(layout))
    coef, (root,) = layout.split(relative(layout, best.params))
    names, units = method.terms.random.names, problem.y_scale / problem.z_scales[0]
    diagnostics = {
        "lambda_random": random.values["lambda"],
        "lambda_fixed": best.values["lambda"],
        "ols_fixed": dict(zip(problem.design.fixed.names, problem.user_coef(method.ols).tolist())),
        "initial_variances": dict(zip(names, (method.initial.diagonal() * units**2).tolist())),
        "initial_sigma2": max(0.0, method.loss.residual_variance(method.initial))
        * problem.sigma_scale**2,
        "variance_se": dict(zip(names, (equations.variance_se(coef[:-1]) * units**2).tolist())),
    }
    return Outcome(
        f"Selection by the moment method ({variant}), tuned by {criterion.upper()}",
        best.structure,
        best.params,
        method.likelihood,
        method.solved and random.converged and best.converged,
        first + second,
        diagnostics,
        method.notes,
        fixed_cov=equations.fixed_cov(root, coef[:-1]),
    )


class MomentSelection:
    """The steps of Algorithm 2 in Ahn (2010)."""

    def __init__(self, task: Task) -> None:
        self.task, self.problem, self.terms = task, task.problem, TermGroups(task)
        self.likelihood = GaussianLikelihood(self.problem)
        layout = Layout(self.problem, Structure.full(self.problem.design))
        sums = self.likelihood.group_sums(layout)
        self.ols = np.linalg.solve(sums.ww[:-1, :-1], sums.ww[:-1, -1])
        self.loss = MomentLoss(self.problem, layout, sums, self.ols)
        self.initial, self.solved = self.loss.minimiser()
        self.notes: list[MixbayesWarning] = []

    def shrink(self, variant: str, n_lambdas: int) -> Iterator[Estimate]:
        """Yield the path of sparse covariances."""
        random, penalised = self.terms.random, self.terms.penalised[self.terms.is_random]
        if variant != "hard":
            return Garrote(self.loss, self.initial, random.owner, penalised).path(
                variant, n_lambdas
            )
        # Thresholds need a scale: as in the paper, unit variance, but unit steps for indicators.
        steps = [np.ptp(x) if len(np.unique(x)) == 2 else x.std(ddof=1) for x in random.matrix.T]
        units = np.where(np.ptp(random.matrix, axis=0) > 0, steps / self.problem.z_scales[0], 1.0)
        return thresholded(self.initial, units, random.owner, penalised)

    def random_step(self, estimate: Estimate, criterion: str) -> Step:
        """Score one covariance."""
        level, cov, converged = estimate
        n = self.problem.design.factors[0].n_groups if criterion[-1] == "1" else self.problem.n_obs
        loss, df = self.loss(cov), int(np.count_nonzero(cov.diagonal()))
        score = generalised_cv(loss, df, n)
        if criterion.startswith("bic"):
            score = (
                loss / max(self.loss(self.initial), 1e-12 * self.loss.at_zero) + np.log(n) / n * df
            )
        params = Params(np.append(self.ols, 0.0), (repair(cov),))
        every_fixed = frozenset(range(self.terms.first_random))
        structure = replace(self.problem.support(params, self.task.keep), fixed=every_fixed)
        self.task.tick()
        return Step(structure, params, score, converged, {"stage": "random", "lambda": level})

    def working_estimates(self, cov: Array, step: Step) -> Params:
        """Add the residual variance to the chosen covariance, noting anything that was mended."""
        (root,), variance = step.params.roots, self.loss.residual_variance(cov)
        if not np.allclose(root @ root.T, cov, atol=1e-7):
            self.notes.append(
                EstimateWarning(
                    "Hard thresholding gave a matrix that is not a covariance (not positive "
                    "semidefinite). Its variances are kept; covariances of dropped effects are set "
                    "to 0, and negative eigenvalues of the correlations are clipped."
                )
            )
        if variance <= 1e-6:
            layout = Layout(self.problem, step.structure)

            def objective(log_sigma: float) -> float:
                params = Params(np.append(self.ols, log_sigma), (root,))
                return -self.likelihood.loglik(layout, layout.pack(params))

            variance = np.exp(2 * optimize.minimize_scalar(objective, bounds=(-7, 1)).x)
            self.notes.append(
                EstimateWarning(
                    "The moment estimate of the residual variance is not positive, so the value "
                    "with the highest normal likelihood is used instead."
                )
            )
        return Params(np.append(self.ols, np.log(variance) / 2), (root,))

    def fixed_steps(
        self, structure: Structure, params: Params, pilot: str, criterion: str
    ) -> Iterator[Step]:
        """Yield the adaptive lasso path of feasible generalised least squares."""
        problem, owner, n_obs = self.problem, self.terms.fixed.owner, self.problem.n_obs
        layout = Layout(problem, structure)
        sums = self.likelihood.group_sums(layout)
        (root,) = layout.split(relative(layout, params))[1]
        gram = sums.system([root]).gram
        gls = Params(
            np.append(np.linalg.solve(gram[:-1, :-1], gram[:-1, -1]), params.coef[-1]), params.roots
        )
        pilots = {"none": None, "ols": self.ols}
        weights = self.terms.fixed_weights(
            pilots[pilot]
            if pilot in pilots
            else self.terms.pilot(self.likelihood, gls, pilot).coef[:-1]
        )
        levels, full = lasso_levels(gram, owner, weights), residual_squares(gram, gls.coef[:-1])
        if criterion == "cv":
            errors = self._cross_validate(
                GroupEquations(problem, layout, sums), root, gram, weights, levels
            )
        for k, (beta, squares, converged) in enumerate(lasso_path(gram, owner, weights, levels)):
            df = int(np.count_nonzero(beta))
            if criterion == "bic":
                score = squares / full + np.log(n_obs) / n_obs * df
            else:
                score = errors[k] if criterion == "cv" else generalised_cv(squares, df, n_obs)
            estimate = Params(np.append(beta, params.coef[-1]), params.roots)
            support = replace(problem.support(estimate, self.task.keep), random=structure.random)
            tau = 2 * levels[k] / np.exp(2 * params.coef[-1])
            yield Step(
                support, estimate, float(score), converged, {"stage": "fixed", "lambda": tau}
            )

    def _cross_validate(
        self, equations: GroupEquations, root: Array, gram: Array, weights: Array, levels: Array
    ) -> Array:
        """Return the weighted squared error of each level on held-out groups."""
        rank = self.problem.group_rank
        folds = np.random.default_rng(self.task.seed).permutation(len(rank))[rank] % _N_FOLDS
        errors = np.zeros(len(levels))
        for fold in np.unique(folds):
            held_out, share = equations.gram(root, 1.0 * (folds == fold)), np.mean(folds != fold)
            # A rare level may be absent from the training groups.
            training = gram - held_out + 1e-9 * np.diag(gram.diagonal())
            path = lasso_path(training, self.terms.fixed.owner, weights, share * levels)
            errors += [residual_squares(held_out, beta) for beta, _, _ in path]
        return errors / self.problem.n_obs
