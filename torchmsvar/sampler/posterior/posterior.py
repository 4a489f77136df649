"""The posterior: stored draws, shown and used in the data's own units."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torchmsvar.core.errors import InputError
from torchmsvar.core.files import PathLike
from torchmsvar.devices import DeviceLike, own_defaults, pick_device, reproducible, widest_float
from torchmsvar.devices.buffers import Buffers
from torchmsvar.distributions import MarkovSwitchingVAR, hmm
from torchmsvar.distributions.mniw import unwhiten
from torchmsvar.distributions.prediction.filtering import PARTICLES
from torchmsvar.sampler.data.checks import check_count, on_host
from torchmsvar.sampler.data.frames import Sequential
from torchmsvar.sampler.posterior import export, impulse, tables
from torchmsvar.sampler.posterior.diagnostics import ENDINGS, Diagnostics, rhat_and_ess
from torchmsvar.sampler.posterior.new_data import NewData
from torchmsvar.sampler.posterior.stored import Stored
from torchmsvar.sampler.sweep.gibbs import MOVES
from torchmsvar.storage.container import read_archive, write_archive
from torchmsvar.storage.migrations import upgraded_posterior

_DRAWS_FOR_EXPLOSION = 32  # Each costs an eigendecomposition for each regime in use.


class Posterior(Buffers):
    """Draws of a switching vector autoregression. A regime has one label throughout, commonest first.

    The parameters have the axes [chain, draw, state, ...] and the meaning that they have in `MarkovSwitchingVAR`.
    It is a torch module, so `.to(device)` moves it, and its methods work where it is.
    `Posterior()` is empty, for `load_state_dict` to fill.
    """

    transition: Float[Tensor, "chain draw state state"]
    """P(next regime = column | regime = row), with any transition covariates at their training means."""
    initial: Float[Tensor, "chain draw state"]
    """P(regime of the first step that is not conditioned on)."""
    period_weights: Float[Tensor, "chain draw period state"]
    """Each regime's probability in each period. Even, unless the switching is periodic."""
    regime_probabilities: Float[Tensor, "sequence step state"]
    """For the training data. Zero at padding and at the first steps, which are conditioned on."""
    log_likelihood: Float[Tensor, "chain sweep"]
    """Of the standardised data with the regimes summed out, at every sweep from the first."""
    log_joint: Float[Tensor, "chain sweep"]
    """Of the same data and the regimes, with the parameters integrated out. NaN for sweeps made before format 2."""
    moved: Float[Tensor, "chain sweep"]
    """The share of steps that changed regime."""

    # `Stored` has the other buffers.
    _in_use: Int[Tensor, "chain sweep"]
    _accepted: Bool[Tensor, "chain sweep"]
    _taken: Float[Tensor, "chain sweep move"]
    _ending: Int[Tensor, ""]
    _regime_gains: Float[Tensor, "addition 2"]

    def __init__(self, **buffers: Tensor) -> None:
        super().__init__(**upgraded_posterior(buffers))

    def _load_from_state_dict(self, state_dict: Mapping[str, Any], prefix: str, *arguments: Any) -> None:
        current = upgraded_posterior(state_dict, prefix)
        if not self.stored:
            for name, tensor in current.items():
                if name.startswith(prefix):
                    self.register_buffer(name.removeprefix(prefix), tensor)
        super()._load_from_state_dict(current, prefix, *arguments)

    @property
    @own_defaults()
    def coef(self) -> Float[Tensor, "chain draw state dim lags*dim"]:
        """The lag coefficients, A: those of each lag side by side, the latest first. Zero if the model has no lag."""
        stored = Stored.of(self)
        lagged = self._slopes()[..., len(stored.covariate_scaling.loc) :]
        return torch.nn.functional.pad(lagged, (0, max(0, stored.dim - lagged.shape[-1])))

    @property
    @own_defaults()
    def covariate_coef(self) -> Float[Tensor, "chain draw state dim covariate"]:
        """The coefficients of the covariates."""
        return self._slopes()[..., : len(Stored.of(self).covariate_scaling.loc)]

    @property
    @own_defaults()
    def intercept(self) -> Float[Tensor, "chain draw state dim"]:
        """The intercepts, mu."""
        stored = Stored.of(self)
        standard = unwhiten(stored.draws)[0]
        shift = stored.regressor_scaling.loc / stored.regressor_scaling.scale
        loc, scale = stored.value_scaling
        return loc + scale * (standard[..., 0] - standard[..., 1:] @ shift)

    @property
    @own_defaults()
    def covariance(self) -> Float[Tensor, "chain draw state dim dim"]:
        """The covariances, Sigma. Of Student-t errors it is the scale matrix, and (df - 2) / df of their covariance."""
        scale_tril = self._scale_tril()
        return scale_tril @ scale_tril.mT

    @property
    def df(self) -> Float[Tensor, "chain draw state"] | None:
        """The degrees of freedom of Student-t errors, or None for Gaussian ones."""
        return Stored.of(self).error_df

    @property
    @own_defaults()
    def transition_coef(self) -> Float[Tensor, "chain draw state state transition_covariate"]:
        """What a unit of each transition covariate adds to the log odds of a move, against staying."""
        stored = Stored.of(self)
        staying = stored.transition_coef.diagonal(dim1=2, dim2=3).mT[:, :, :, None]
        return (stored.transition_coef - staying) / stored.transition_scaling.scale

    @own_defaults()
    def transition_at(
        self, transition_covariates: Float[Tensor, "*batch transition_covariate"]
    ) -> Float[Tensor, "*batch chain draw state state"]:
        """The transition matrices at these covariates. `MarkovSwitchingVAR` takes those at zero."""
        stored = Stored.of(self)
        given = on_host(transition_covariates, "transition_covariates").to(self.transition)
        if given.shape[-1:] != stored.transition_scaling.loc.shape:
            raise InputError(
                f"transition_covariates has shape {tuple(given.shape)}. "
                f"Its last axis must be {len(stored.transition_scaling.loc)} long, as in the fit."
            )
        standard = stored.transition_scaling.apply(given)[..., None, None, None, None, :]
        return hmm.tilted(self.transition, stored.transition_coef, standard)

    @property
    @own_defaults()
    def diagnostics(self) -> Diagnostics:
        """R-hat, ESS and how freely the regimes move."""
        stored = Stored.of(self)
        kept = slice(-stored.probes.shape[1], None)
        usual = self.regime_probabilities.amax(-1)
        joint = self.log_joint[:, kept]
        return Diagnostics(
            *rhat_and_ess(stored.probes),
            *rhat_and_ess(self.log_likelihood[:, kept, None]),
            regimes=self.initial.shape[-1],
            regimes_in_use=float(self._in_use[:, kept].float().mean()),
            moved=float(self.moved[:, kept].mean()),
            agreement=float(usual[usual > 0].mean()) if len(self.initial) > 1 else math.nan,
            acceptance=float(self._accepted[:, kept].float().mean()),
            log_joint=tuple(joint.mean(1).tolist()),
            log_joint_spread=float(joint.std(1, correction=0).mean()),
            steps=int((usual > 0).sum()),
            moves=dict(zip(MOVES, self._taken[:, kept].nanmean((0, 1)).tolist(), strict=True)),
            ending=ENDINGS[int(self._ending)],
            stored_draws=None if stored.closed_form else self.initial.shape[:2].numel(),
            regime_gains=tuple((gain, error) for gain, error in self._regime_gains.tolist()),
            explosive=self._explosive(),
        )

    @own_defaults()
    def forecast(
        self,
        values: Sequential,
        steps: int = 1,
        samples: int = 500,
        *,
        covariates: Sequential = None,
        transition_covariates: Sequential = None,
        period: Sequential = None,
        draws: int | None = None,
        particles: int = PARTICLES,
        seed: int | None = 0,
    ) -> Float[Tensor, "sample sequence step+steps dim"]:
        """The known values, and joint samples of all the others given them. They do not update the parameters.

        Args:
            values: sequences in any form that the fit takes, with NaN for whatever is unknown. A shorter one is
                padded with NaN, so its forecast starts where it ends.
            steps: how many more steps to sample. With none, it only fills the holes.
            samples: how many joint samples to give.
            covariates: as in the fit, for the steps to come too. So are the next two.
            transition_covariates: those of the transition into each step.
            period: each step's period.
            draws: how many of the stored draws to use, evenly spread. By default each sample has its own.
            particles: how many paths of regimes to follow through a hole. With fewer paths than this, it is exact.
            seed: the same seed gives the same samples. None gives fresh ones.
        """
        data = NewData.of(Stored.of(self), values, steps, covariates, transition_covariates, period, particles)
        with reproducible(seed, self.initial.device):
            return data.forecast(samples, draws)

    @own_defaults()
    def forecast_table(
        self,
        values: Sequential = None,
        steps: int = 1,
        *,
        quantiles: Sequence[float] = (0.05, 0.5, 0.95),
        **options: Any,
    ) -> tables.DataFrame:
        """A forecast as a DataFrame, with a row for each unknown value: its `mean`, `sd` and quantiles, such as `q05`.

        A row is named by `sequence`, `step`, `ahead` and `value`. `step` is the date, or whatever else labels the
        rows of `values`, carried on if it is regular. `ahead` is 1 for the first new step, and less for a hole.

        Args:
            values: as in `forecast`. By default, the training data.
            steps: how many more steps to forecast.
            quantiles: the levels to give.
            options: the other arguments of `forecast`.
        """
        stored = Stored.of(self)
        samples = self.forecast(values, steps, **options)
        return tables.forecast_table(samples, stored.table_of(values), stored.names("values"), quantiles)

    @own_defaults()
    def infer_regimes(
        self,
        values: Sequential,
        *,
        filtered: bool = False,
        covariates: Sequential = None,
        transition_covariates: Sequential = None,
        period: Sequential = None,
        draws: int | None = None,
        particles: int = PARTICLES,
        seed: int = 0,
    ) -> Float[Tensor, "sequence step state"]:
        """Each regime's probability in new data, given all of it or, if `filtered`, only the steps so far.

        It is zero at the first steps, which are conditioned on. The other arguments are those of `forecast`.
        """
        data = NewData.of(Stored.of(self), values, 0, covariates, transition_covariates, period, particles)
        with reproducible(seed, self.initial.device):
            return data.regime_probabilities(draws, filtered)

    @own_defaults()
    def log_score(
        self,
        values: Sequential,
        *,
        covariates: Sequential = None,
        transition_covariates: Sequential = None,
        period: Sequential = None,
        draws: int | None = None,
        particles: int = PARTICLES,
        seed: int = 0,
    ) -> Float[Tensor, "sequence step"]:
        """The log predictive density of each step's known values, given the steps before. Higher is better.

        It is zero where nothing is known, and at the first steps. It is differentiable in the values and in both kinds
        of covariates. The other arguments are those of `forecast`.
        """
        data = NewData.of(Stored.of(self), values, 0, covariates, transition_covariates, period, particles)
        with reproducible(seed, self.initial.device, torch.is_grad_enabled()):
            return data.log_score(draws)

    @own_defaults()
    def impulse_responses(
        self, steps: int = 10, *, orthogonal: bool = True
    ) -> Float[Tensor, "chain draw state steps+1 dim shock"]:
        """How each value responds to a shock in each, from that step on, while the regime lasts.

        Args:
            steps: how many steps after the shock to follow.
            orthogonal: whether the shocks are the columns of the Cholesky factor of `covariance`, so that a value
                moves at once only those after it. Otherwise each is one unit of one value.
        """
        check_count(steps, "steps", 0)
        impact = self._scale_tril()
        if not orthogonal:
            impact = torch.ones_like(impact[..., 0]).diag_embed()
        return impulse.impulse_responses(self.coef, impact, steps)

    @own_defaults()
    def distribution(
        self,
        first: Float[Tensor, "*batch lag dim"],
        steps: int,
        *,
        lengths: Int[Tensor, "*#batch"] | None = None,
        covariates: Float[Tensor, "*#batch step covariate"] | None = None,
        transition_covariates: Float[Tensor, "*#batch step transition_covariate"] | None = None,
    ) -> MarkovSwitchingVAR:
        """The draws as a `MarkovSwitchingVAR` of the steps after `first`, with the batch shape [chain, draw, *batch].

        `first` has the steps that are conditioned on, in time order, such as `y[:, :1]` for one lag. The other
        arguments are that class's.
        """
        stored = Stored.of(self)
        stored.check_distribution(first, covariates, transition_covariates)
        own = {name: getattr(self, name) for name in ("coef", "intercept", "covariance", "initial", "df")}
        own["transition"] = self.transition_at(torch.zeros(len(stored.transition_scaling.loc)))
        own["covariate_coef"] = None if covariates is None else self.covariate_coef
        own["transition_coef"] = None if transition_covariates is None else self.transition_coef
        by_batch = (slice(None), slice(None), *[None] * (first.ndim - 2))
        return MarkovSwitchingVAR(
            **{name: each[by_batch].to(first.dtype) for name, each in own.items() if each is not None},
            first=first if stored.lags > 1 else first[..., 0, :],
            steps=steps,
            lengths=lengths,
            covariates=covariates,
            transition_covariates=transition_covariates,
            validate_args=False,
        )

    @own_defaults()
    def summary(self) -> tables.DataFrame:
        """A DataFrame of each parameter's mean, sd, quantiles, R-hat and ESS, in the regimes that are in use.

        Its index is `regime`, `parameter` and `entry`. An entry names a row and then a column: "a, b" of `coef` is
        the effect of b's last value on a. `note` marks the `spectral_radius` of a regime that is explosive.
        """
        parameters = self._parameters_by_name() | {"spectral_radius": impulse.spectral_radius(self.coef)}
        table = tables.summary(parameters, export.coordinates(Stored.of(self)), self._regimes_in_use())
        is_radius = table.index.get_level_values("parameter") == "spectral_radius"
        return table.assign(note=np.where(is_radius & (table["q50"] > 1), "explosive", ""))

    @own_defaults()
    def save(self, path: PathLike) -> None:
        """Write one safetensors file, which `Posterior.load` opens in this and every later release."""
        write_archive(path, "posterior", {}, self.stored)

    @classmethod
    @own_defaults()
    def load(cls, path: PathLike, *, device: DeviceLike = "cpu") -> "Posterior":
        """Open what `save` wrote, on a device or "auto"."""
        chosen = pick_device(device)
        posterior = cls(**read_archive(path, "posterior")[1])
        return (posterior if widest_float(chosen) == torch.float64 else posterior.float()).to(chosen)

    @own_defaults()
    def to_arviz(self, names: Sequence[str] | None = None) -> Any:
        """The draws as ArviZ's container: an `InferenceData` before ArviZ 1, and a `DataTree` since.

        That of a series has the log-likelihood of each training step given the steps before, for `arviz.loo`.

        Args:
            names: a label for each of the series' dimensions, in place of its columns' names.
        """
        return export.to_arviz(self._parameters_by_name(), Stored.of(self), names)

    def extra_repr(self) -> str:
        """The sizes, for printing."""
        if not self.stored:
            return "empty"
        return "chains={}, draws={}, states={}, dim={}".format(*self.initial.shape, Stored.of(self).dim)

    def _parameters_by_name(self) -> dict[str, Tensor]:
        """The draws of each parameter that this model has."""
        found = {name: each for name in export.AXES if (each := getattr(self, name, None)) is not None and each.numel()}
        if self.period_weights.shape[2] == 1:
            del found["period_weights"]
        return found

    def _regimes_in_use(self) -> list[int]:
        """The regimes that hold at least one training step, to the nearest whole number."""
        return (self.regime_probabilities.sum((0, 1)) >= 0.5).nonzero()[:, 0].tolist()

    def _explosive(self) -> tuple[int, ...]:
        stored, regimes = Stored.of(self).at_mean(), self._regimes_in_use()
        if not stored.lags:
            return ()
        some = stored.emission.flatten(0, 1)[stored.spread(_DRAWS_FOR_EXPLOSION)][:, regimes]
        radius = impulse.spectral_radius(unwhiten(some)[0][..., -stored.lags * stored.dim :])
        return tuple(regime for regime, own in zip(regimes, radius.T, strict=True) if own.quantile(0.5) > 1)

    def _slopes(self) -> Float[Tensor, "chain draw state dim regressor"]:
        stored = Stored.of(self)
        standard = unwhiten(stored.draws)[0][..., 1:]
        return standard * stored.value_scaling.scale[:, None] / stored.regressor_scaling.scale

    def _scale_tril(self) -> Float[Tensor, "chain draw state dim dim"]:
        stored = Stored.of(self)
        return stored.value_scaling.scale[:, None] * unwhiten(stored.draws[..., -stored.dim :])[1]
