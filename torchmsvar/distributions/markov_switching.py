"""The distribution of a series under a Markov-switching vector autoregression."""

from collections.abc import Sequence

import torch
from jaxtyping import Bool, Float, Int
from pyro.distributions import constraints
from torch import Tensor
from torch.nn.functional import pad

from torchmsvar.devices import reproducible
from torchmsvar.devices.noise import standard_normal
from torchmsvar.distributions import hmm
from torchmsvar.distributions.base import BatchedDistribution, full_precision
from torchmsvar.distributions.linalg import cholesky, invert_tril, log_diagonal
from torchmsvar.distributions.mniw import whiten
from torchmsvar.distributions.prediction.filtering import PARTICLES, log_densities
from torchmsvar.distributions.prediction.observed import Observed
from torchmsvar.distributions.prediction.parameters import Parameters
from torchmsvar.distributions.student import log_standard_density, precision_given


class MarkovSwitchingVAR(BatchedDistribution):
    """The `steps` vectors that follow `first`, with the regimes summed out.

    In regime k, y[t] ~ Normal(coef[k] y[t-1] + intercept[k] + covariate_coef[k] x[t], covariance[k]).
    Each argument owns the axes named in its type, and the axes before them broadcast.

    Args:
        transition: P(next regime = column | regime = row), the paper's pi. Zeros are allowed.
        coef: the lag coefficients, A. For several lags, their matrices side by side, the latest step's first.
        intercept: mu.
        covariance: Sigma.
        first: the vector before the series, which is conditioned on. With several lags, [lag, dim] in time order.
        steps: the length of the series, padding included.
        initial: P(regime of the first modelled step). By default, the stationary distribution.
        lengths: how many steps count. `log_prob` ignores the rest, and samples have zeros there.
        covariates: x, given together with `covariate_coef`.
        covariate_coef: B.
        df: each regime's degrees of freedom, for multivariate Student-t errors with the scale matrix `covariance`.
        transition_covariates: w, given together with `transition_coef`. The first step's is not used.
        transition_coef: the move from j to k into step t is in proportion to
            transition[j, k] * exp(transition_coef[j, k] @ w[t]).
    """

    arg_constraints = {  # noqa: RUF012
        "transition": constraints.independent(constraints.simplex, 1),
        "initial": constraints.simplex,
        "covariance": constraints.independent(constraints.positive_definite, 1),
    }
    support = constraints.independent(constraints.real, 2)

    @full_precision
    def __init__(
        self,
        transition: Float[Tensor, "*#batch state state"],
        coef: Float[Tensor, "*#batch state dim lags*dim"],
        intercept: Float[Tensor, "*#batch state dim"],
        covariance: Float[Tensor, "*#batch state dim dim"],
        first: Float[Tensor, "*#batch dim"] | Float[Tensor, "*#batch lag dim"],
        steps: int,
        *,
        initial: Float[Tensor, "*#batch state"] | None = None,
        lengths: Int[Tensor, "*#batch"] | None = None,
        covariates: Float[Tensor, "*#batch step covariate"] | None = None,
        covariate_coef: Float[Tensor, "*#batch state dim covariate"] | None = None,
        df: Float[Tensor, "*#batch state"] | None = None,
        transition_covariates: Float[Tensor, "*#batch step transition_covariate"] | None = None,
        transition_coef: Float[Tensor, "*#batch state state transition_covariate"] | None = None,
        validate_args: bool | None = None,
    ) -> None:
        if (transition_covariates is None) != (transition_coef is None):
            raise ValueError("Give both transition_covariates and transition_coef, or neither.")
        if (covariates is None) != (covariate_coef is None):
            raise ValueError("Give both covariates and covariate_coef, or neither.")
        if steps < 1:
            raise ValueError(f"steps must be at least 1, not {steps}.")
        self.transition, self.coef, self.intercept, self.covariance = transition, coef, intercept, covariance
        dim, lags = first.shape[-1], max(1, coef.shape[-1] // first.shape[-1])
        self.first, self._before = first, first if lags > 1 else first[..., None, :]
        if (coef.shape[-1], self._before.shape[-2:]) != (lags * dim, (lags, dim)):
            raise ValueError(
                f"coef has {coef.shape[-1]} columns, so first must end in that many values, as [lag, dim]."
            )
        self.initial = hmm.stationary(transition) if initial is None else initial
        self.lengths = torch.full((), steps, device=first.device) if lengths is None else lengths.to(first.device)
        self.covariates = first.new_zeros(steps, 0) if covariates is None else covariates
        self.covariate_coef = coef[..., :0] if covariate_coef is None else covariate_coef
        self.df = df
        self.transition_covariates = (
            first.new_zeros(steps, 0) if transition_covariates is None else transition_covariates
        )
        self.transition_coef = transition[..., None][..., :0] if transition_coef is None else transition_coef
        batch = torch.broadcast_shapes(
            self.lengths.shape,
            () if df is None else df.shape[:-1],
            self.initial.shape[:-1],
            *(matrix.shape[:-2] for matrix in (transition, intercept, self.covariates, self._before)),
            self.transition_covariates.shape[:-2],
            *(stack.shape[:-3] for stack in (coef, covariance, self.covariate_coef, self.transition_coef)),
        )
        super().__init__(batch, torch.Size((steps, dim)), validate_args)
        if self._validate_args and df is not None and not ((df > 0) & df.isfinite()).all():
            raise ValueError("df must be finite and above zero. For Gaussian errors, leave it out.")

    @full_precision
    def log_prob(self, value: Float[Tensor, "*sample_and_batch step dim"]) -> Float[Tensor, "*sample_and_batch"]:
        """The log density of series, differentiable in the series and in every parameter.

        A NaN is a missing value, and is integrated out, as in `Posterior.log_score`. To look for one waits for a GPU.
        """
        if value.shape[-2:] != self.event_shape:
            raise ValueError(f"Expected series of shape {tuple(self.event_shape)}, not {tuple(value.shape[-2:])}.")
        real = self._real_steps()
        value = value.where(real, 0)
        if self._before.isnan().any():
            raise ValueError("first is conditioned on, so it cannot hold NaN. Start at a step that is whole.")
        has_holes = value.isnan().any(-1).any(-1)
        if not has_holes.any():
            return self._log_prob_of_whole(value)
        whole = self._log_prob_of_whole(value.nan_to_num())
        has_holes = has_holes.expand_as(whole)
        return whole.masked_scatter(has_holes, self._log_prob_with_holes(value.where(real, torch.nan), has_holes))

    def _log_prob_of_whole(self, value: Tensor) -> Float[Tensor, "*sample_and_batch"]:
        real = self._real_steps()
        batch = torch.broadcast_shapes(value.shape[:-2], self._before.shape[:-2])
        past = torch.cat([each.expand(*batch, -1, -1) for each in (self._before, value[..., :-1, :])], -2)
        lagged = past.unfold(-2, self._before.shape[-2], 1).flip(-1).mT.flatten(-2)
        mean = self._drift() + torch.einsum("...kij,...tj->...tki", self.coef, lagged)
        root = invert_tril(cholesky(self.covariance))
        white = torch.einsum("...kij,...tkj->...tki", root, value[..., None, :] - mean)
        df = None if self.df is None else self.df[..., None, :]
        standard = log_standard_density(white.square().sum(-1), self.event_shape[1], df)
        log_likelihood = (log_diagonal(root).sum(-1)[..., None, :] + standard).where(real, 0)
        return self._over_batch(hmm.log_marginal(self.initial, self._transitions(), log_likelihood))

    def _log_prob_with_holes(
        self, value: Tensor, chosen: Bool[Tensor, "*sample_and_batch"]
    ) -> Float[Tensor, " chosen"]:
        """The filter runs every series under every set of parameters, so it is given each distinct one once."""
        lags, states = self._before.shape[-2], self.transition.shape[-1]
        df = self.initial if self.df is None else self.df
        (*slopes, covariance, df, initial, transition, transition_coef), draw = _distinct(
            chosen,
            *[(self.intercept[..., None], 3), (self.covariate_coef, 3), (self.coef, 3), (self.covariance, 3)],
            *[(df, 1), (self.initial, 1), (self.transition, 2), (self.transition_coef, 3)],
        )
        emission = whiten(torch.cat([each.expand(-1, states, -1, -1) for each in slopes], -1), covariance)
        own_df = None if self.df is None else df.expand(-1, states)
        parameters = Parameters(
            emission, own_df, initial, transition, transition_coef, torch.ones_like(initial[:, None])
        )

        covariates = self.covariates.where(self._real_steps(), 0), self._used_transition_covariates()
        (before, value, *inputs), sequence = _distinct(
            chosen, *[(each, 2) for each in (self._before, value, *covariates)]
        )
        values = torch.cat([before, value], 1)
        regressors, drivers = (pad(each, (0, 0, lags, 0)) for each in inputs)
        period = torch.zeros_like(values[..., 0], dtype=torch.long)
        observed = Observed.of(values, regressors, drivers, period, lags, emission)
        with reproducible(0, values.device, torch.is_grad_enabled()):
            return log_densities(parameters, observed, max(PARTICLES, states)).sum(2)[sequence, draw]

    def sample(self, sample_shape: Sequence[int] = ()) -> Float[Tensor, "*sample_and_batch step dim"]:
        """Draw series."""
        return self.sample_with_regimes(sample_shape)[0]

    @full_precision
    def rsample(
        self, sample_shape: Sequence[int] = (), regimes: Int[Tensor, "*#sample_and_batch step"] | None = None
    ) -> Float[Tensor, "*sample_and_batch step dim"]:
        """Draw series given the regimes, with gradients to all but the switching. By default the regimes are drawn.

        `has_rsample` is false, since a gradient that leaves the switching out would mislead SVI.
        """
        if regimes is not None and regimes.shape[-1:] != self.event_shape[:1]:
            raise ValueError(f"Expected regimes for {self.event_shape[0]} steps, not of shape {tuple(regimes.shape)}.")
        return self._simulate(sample_shape, regimes)[0]

    @torch.no_grad()
    @full_precision
    def sample_with_regimes(
        self, sample_shape: Sequence[int] = ()
    ) -> tuple[Float[Tensor, "*sample_and_batch step dim"], Int[Tensor, "*sample_and_batch step"]]:
        """Draw series, and the regimes that made them."""
        return self._simulate(sample_shape, None)

    def _simulate(self, sample_shape: Sequence[int], given: Tensor | None) -> tuple[Tensor, Tensor]:
        batch = torch.broadcast_shapes((*sample_shape, *self.batch_shape), () if given is None else given.shape[:-1])
        steps, states = self.event_shape[0], self.transition.shape[-1]
        noise = standard_normal((*batch, *self.event_shape), self.first)
        errors = torch.einsum("...kij,...tj->...tki", cholesky(self.covariance), noise)
        if self.df is not None:
            precision = precision_given(self.df[..., None, :].expand(*batch, steps, states)).rsample()
            errors = errors / precision.sqrt()[..., None]
        transitions = self._transitions().expand(*batch, steps, states, states).unbind(-3)
        previous = self._before.flip(-2).flatten(-2).expand(*batch, -1)
        values: list[Tensor] = []
        regimes: list[Tensor] = []
        for shock, transition in zip((self._drift() + errors).unbind(-3), transitions, strict=True):
            probabilities = _of_regime(transition, regimes[-1]) if regimes else self.initial.expand(*batch, states)
            regimes.append(
                hmm.sample_categorical(probabilities) if given is None else given[..., len(regimes)].expand(batch)
            )
            values.append(_of_regime(shock + torch.einsum("...kij,...j->...ki", self.coef, previous), regimes[-1]))
            previous = torch.cat([values[-1], previous], -1)[..., : previous.shape[-1]]
        return torch.stack(values, -2).where(self._real_steps(), 0), torch.stack(regimes, -1)

    def _real_steps(self) -> Tensor:
        return (torch.arange(self.event_shape[0], device=self.first.device) < self.lengths[..., None])[..., None]

    def _transitions(self) -> Float[Tensor, "*batch #step state state"]:
        if not self.transition_coef.shape[-1]:
            return self.transition[..., None, :, :]
        covariates = self._used_transition_covariates()[..., None, None, :]
        return hmm.tilted(self.transition[..., None, :, :], self.transition_coef[..., None, :, :, :], covariates)

    def _used_transition_covariates(self) -> Float[Tensor, "*batch step transition_covariate"]:
        is_used = self._real_steps() & (torch.arange(self.event_shape[0], device=self.first.device) > 0)[:, None]
        return self.transition_covariates.where(is_used, 0)

    def _drift(self) -> Float[Tensor, "*batch step state dim"]:
        covariates = self.covariates.where(self._real_steps(), 0)
        return self.intercept[..., None, :, :] + torch.einsum("...kic,...tc->...tki", self.covariate_coef, covariates)


def _distinct(
    chosen: Bool[Tensor, "*batch"], *tensors: tuple[Tensor, int]
) -> tuple[list[Tensor], Int[Tensor, " chosen"]]:
    """The distinct batch entries of tensors that each own so many last axes, and which one each chosen entry has."""
    batch = torch.broadcast_shapes((1,), *(tensor.shape[:-own] for tensor, own in tensors))
    numbers = torch.arange(batch.numel(), device=chosen.device).view(batch).expand(1, *chosen.shape)
    needed, place = numbers[chosen[None]].unique(return_inverse=True)
    index = torch.unravel_index(needed, batch)
    return [tensor.expand(*batch, *tensor.shape[-own:])[index] for tensor, own in tensors], place


def _of_regime(options: Float[Tensor, "*batch state x"], regime: Int[Tensor, "*batch"]) -> Float[Tensor, "*batch x"]:
    return options.take_along_dim(regime[..., None, None], -2)[..., 0, :]
