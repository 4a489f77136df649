"""The posterior: stored draws, shown in the data's own units."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torchmsvar.archive import section
from torchmsvar.buffers import Buffers
from torchmsvar.devices import own_defaults
from torchmsvar.distributions.mniw import unwhiten
from torchmsvar.errors import InputError
from torchmsvar.sampler.data.sequences import step_masks
from torchmsvar.sampler.data.series import Series
from torchmsvar.sampler.posterior.closed_form import ClosedForm
from torchmsvar.sampler.posterior.diagnostics import ENDINGS, Diagnostics, rhat_and_ess
from torchmsvar.sampler.posterior.labels import align_labels
from torchmsvar.sampler.sweep.emission import piece_bytes
from torchmsvar.sampler.sweep.gibbs import MOVES

_LEAST_DRAWS = 25  # For each chain, of a posterior that is drawn from when asked.


class Posterior(Buffers):
    """Draws of a switching vector autoregression. A regime has one label throughout, commonest first.

    `transition`, `initial`, `coef`, `intercept`, `covariate_coef` and `covariance` have the axes
    [chain, draw, state, ...] and the meaning that they have in `MarkovSwitchingVAR`.
    """

    transition: Float[Tensor, "chain draw state state"]
    initial: Float[Tensor, "chain draw state"]
    period_weights: Float[Tensor, "chain draw period state"]
    """Each regime's probability in each period. Even, unless the switching is periodic."""
    regime_probabilities: Float[Tensor, "sequence step state"]
    """For the training data. Zero at padding and at the first steps, which are conditioned on."""
    log_likelihood: Float[Tensor, "chain sweep"]
    """Of the standardised data with the regimes summed out, at every sweep from the first."""
    log_joint: Float[Tensor, "chain sweep"]
    """Of the same data and the regimes, with all parameters integrated out. NaN for sweeps made before format 2."""
    moved: Float[Tensor, "chain sweep"]

    # The stored form. The regressions are whitened, and apply to standardised columns.
    _emission: Float[Tensor, "chain draw state dim width"]
    """It has no draws if the next two hold a `ClosedForm`, which is then drawn from when any are asked for."""
    _packed: Float[Tensor, " entry"]
    _df: Float[Tensor, ""]
    _loc: Float[Tensor, " covariate+dim"]
    _scale: Float[Tensor, " covariate+dim"]
    _in_use: Int[Tensor, "chain sweep"]
    _accepted: Bool[Tensor, "chain sweep"]
    _probes: Float[Tensor, "chain kept quantity"]
    _strength: Float[Tensor, ""]
    _taken: Float[Tensor, "chain sweep move"]
    _ending: Int[Tensor, ""]

    def __init__(self, **buffers: Tensor) -> None:
        super().__init__(**_with_newer_buffers(buffers, ""))

    def _load_from_state_dict(self, state_dict: Mapping[str, Any], prefix: str, *arguments: Any) -> None:
        super()._load_from_state_dict(_with_newer_buffers(state_dict, prefix), prefix, *arguments)

    @property
    @own_defaults()
    def coef(self) -> Float[Tensor, "chain draw state dim lags*dim"]:
        """The lag coefficients, A: those of each lag side by side, the latest first. Zero if the model has no lag."""
        lagged = self._slopes()[..., self._covariate_count :]
        return torch.nn.functional.pad(lagged, (0, max(0, self._dim - lagged.shape[-1])))

    @property
    @own_defaults()
    def covariate_coef(self) -> Float[Tensor, "chain draw state dim covariate"]:
        """The coefficients of the covariates."""
        return self._slopes()[..., : self._covariate_count]

    @property
    @own_defaults()
    def intercept(self) -> Float[Tensor, "chain draw state dim"]:
        """The intercepts, mu."""
        standard = unwhiten(Stored.of(self).draws)[0]
        shift = self._of_regressors(self._loc / self._scale)
        return self._loc[-self._dim :] + self._scale[-self._dim :] * (standard[..., 0] - standard[..., 1:] @ shift)

    @property
    @own_defaults()
    def covariance(self) -> Float[Tensor, "chain draw state dim dim"]:
        """The covariances, Sigma."""
        scale_tril = self._scale[-self._dim :, None] * unwhiten(Stored.of(self).draws[..., -self._dim :])[1]
        return scale_tril @ scale_tril.mT

    @property
    @own_defaults()
    def diagnostics(self) -> Diagnostics:
        """R-hat, ESS and how freely the regimes move."""
        kept = slice(-self._probes.shape[1], None)
        usual, joint = self.regime_probabilities.amax(-1), self.log_joint[:, kept]
        return Diagnostics(
            *rhat_and_ess(self._probes),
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
            stored_draws=None if len(self._packed) else self.initial.shape[:2].numel(),
        )

    def to_arviz(self, names: Sequence[str] | None = None) -> Any:
        """The draws as ArviZ's container: an `InferenceData` before ArviZ 1, and a `DataTree` since.

        Args:
            names: a label for each of the series' dimensions.
        """
        try:
            import arviz
        except ImportError as error:
            raise InputError("to_arviz needs ArviZ. Install the `arviz` extra, or run `pip install arviz`.") from error
        axes = {
            "initial": ["regime"],
            "transition": ["regime", "next_regime"],
            "intercept": ["regime", "value"],
            "coef": ["regime", "value", "lagged_value"],
            "covariance": ["regime", "value", "other_value"],
        }
        if self._covariate_count:
            axes["covariate_coef"] = ["regime", "value", "covariate"]
        if self.period_weights.shape[2] > 1:
            axes["period_weights"] = ["period", "regime"]
        draws = {name: getattr(self, name).cpu().numpy() for name in axes}
        coords = {
            axis: list(range(self._dim) if names is None else names)
            for axis in ("value", "lagged_value", "other_value")
        }
        if self._lags > 1:
            coords["lagged_value"] = [f"{name}[-{lag + 1}]" for lag in range(self._lags) for name in coords["value"]]
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(posterior=draws, coords=coords, dims=axes)
        return arviz.from_dict({"posterior": draws}, coords=coords, dims=axes)

    def extra_repr(self) -> str:
        """The sizes, for printing."""
        return "chains={}, draws={}, states={}, dim={}".format(*self.initial.shape, self._dim)

    @property
    def _dim(self) -> int:
        return self._emission.shape[-2]

    @property
    def _covariate_count(self) -> int:
        return len(self._loc) - self._dim

    def _slopes(self) -> Float[Tensor, "chain draw state dim regressor"]:
        standard = unwhiten(Stored.of(self).draws)[0][..., 1:]
        return standard * self._scale[-self._dim :, None] / self._of_regressors(self._scale)

    def _of_regressors(self, columns: Float[Tensor, " covariate+dim"]) -> Float[Tensor, " regressor"]:
        return torch.cat([columns[: -self._dim], columns[-self._dim :].repeat(self._lags)])

    @property
    def _lags(self) -> int:
        return (self._emission.shape[-1] - 1 - len(self._loc)) // self._dim


class Stored(NamedTuple):
    """What is behind a `Posterior`, for the other layers."""

    emission: Float[Tensor, "chain draw state dim width"]
    loc: Float[Tensor, " covariate+dim"]
    scale: Float[Tensor, " covariate+dim"]
    probes: Float[Tensor, "chain kept quantity"]
    strength: Float[Tensor, ""]
    closed_form: ClosedForm | None
    """If there is one, `emission` has no draws."""
    shape: torch.Size
    """The numbers of chains, draws and regimes."""

    @classmethod
    def of(cls, posterior: Posterior) -> "Stored":
        """The posterior's tensors as they now stand."""
        own = posterior.stored
        closed_form = ClosedForm(own["_packed"], own["_df"]) if len(own["_packed"]) else None
        return cls(
            own["_emission"],
            own["_loc"],
            own["_scale"],
            own["_probes"],
            own["_strength"],
            closed_form,
            own["initial"].shape,
        )

    @property
    def draws(self) -> Float[Tensor, "chain draw state dim width"]:
        """The whitened regressions, however they are kept."""
        return self.closed_form.draw(self.shape, self.emission.shape[-2]) if self.closed_form else self.emission


def in_closed_form(posterior: Posterior, closed_form: ClosedForm) -> Posterior:
    """The same posterior of one regime, without its draws."""
    own = posterior.stored
    chains, count, _ = own["initial"].shape
    count = max(count, min(_LEAST_DRAWS, own["_probes"].shape[1]))
    certain = {
        name: own[name][:, :1].repeat_interleave(count, 1) for name in ("initial", "transition", "period_weights")
    }
    emission = own["_emission"].new_empty(chains, 0, *own["_emission"].shape[2:])
    return Posterior(**own | certain | {"_emission": emission, "_packed": closed_form.packed, "_df": closed_form.df})


def _with_newer_buffers(tensors: Mapping[str, Tensor], prefix: str) -> dict[str, Tensor]:
    """Before format 3 there was no closed form. Format 1 traced neither the log joint nor the collapsed moves."""
    newer: dict[str, Tensor] = {}
    if (initial := tensors.get(f"{prefix}initial")) is not None:
        newer |= {"_packed": initial.new_empty(0), "_df": initial.new_zeros(())}
    if (moved := tensors.get(f"{prefix}moved")) is not None:
        unknown = torch.full_like(moved, torch.nan)
        newer |= {"log_joint": unknown, "_taken": torch.stack([unknown] * len(MOVES), -1)}
        newer["_ending"] = moved.new_zeros((), dtype=torch.uint8)  # It ran the sweeps that it was given.
    return {**tensors, **{prefix + name: each for name, each in newer.items() if prefix + name not in tensors}}


def assemble(
    histories: Mapping[str, Tensor], probes: Tensor, series: Series, strength: Tensor, ending: str
) -> Posterior:
    """Build the posterior, on the CPU, from the histories of all chains, which it uses up."""
    draws, traces = section(histories, "draw"), section(histories, "trace")
    (chains, count, states), dtype = draws["initial"].shape, draws["initial"].dtype
    order, membership = align_labels(draws["regimes"].flatten(0, 1), states)
    relabelled = (torch.arange(chains)[:, None, None], torch.arange(count)[:, None], order.view(chains, count, states))

    modelled = step_masks(series.lengths, series.values.shape[1], series.lags)[1]
    probabilities = membership.new_zeros(*modelled.shape, states).masked_scatter(modelled[..., None], membership)
    loc, scale = map(torch.cat, zip(series.covariate_scaling, series.value_scaling, strict=True))
    tensors = {
        "transition": draws["transition"][relabelled].mT[relabelled].mT,
        "initial": draws["initial"][relabelled],
        "period_weights": draws["weights"].mT[relabelled].mT / states,
        "regime_probabilities": probabilities,
        "log_likelihood": traces["log_likelihood"],
        "moved": traces["moved"],
        "_emission": _relabelled(draws["emission"], order),
        "_loc": loc,
        "_scale": scale,
        "_probes": probes,
        "_strength": strength,
    } | ({"log_joint": traces["log_joint"], "_taken": traces["taken"]} if "taken" in traces else {})
    counts = {"_in_use": traces["in_use"].byte(), "_accepted": traces["accepted"]}
    return Posterior(
        **{name: tensor.to(dtype).contiguous() for name, tensor in tensors.items()},
        **counts,
        _ending=torch.tensor(ENDINGS.index(ending), dtype=torch.uint8),
    )


def _relabelled(
    emission: Float[Tensor, "chain draw state dim width"], order: Int[Tensor, "chain*draw state"]
) -> Tensor:
    """Put each draw's regressions in order. They are most of a fit's memory, so this overwrites them in pieces."""
    draws = emission.flatten(0, 1)
    at_once = math.ceil(piece_bytes(draws.device) / draws[0].nbytes)
    for piece, places in zip(draws.split(at_once), order.split(at_once), strict=True):
        index = places + places.shape[1] * torch.arange(len(places))[:, None]
        piece.copy_(piece.flatten(0, 1).index_select(0, index.flatten()).view_as(piece))
    return draws.view(emission.shape)
