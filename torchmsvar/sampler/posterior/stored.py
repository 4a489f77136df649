"""The tensors behind a `Posterior`, which apply to standardised columns."""

from typing import Literal, NamedTuple

import torch
from jaxtyping import Float, Int, UInt8
from torch import Tensor

from torchmsvar.core.errors import InputError
from torchmsvar.devices import reproducible
from torchmsvar.devices.buffers import Buffers
from torchmsvar.sampler.data.frames import Labels, PaddedTable, Sequential
from torchmsvar.sampler.data.series import Scaling
from torchmsvar.sampler.posterior.closed_form import ClosedForm, Conjugate, Equationwise


class Stored(NamedTuple):
    """How the other layers see a posterior."""

    emission: Float[Tensor, "chain draw state dim width"]
    """The whitened regressions. There are no draws here if there is a `closed_form`."""
    closed_form: ClosedForm | None
    error_df: Float[Tensor, "chain draw state"] | None
    initial: Float[Tensor, "chain draw state"]
    transition: Float[Tensor, "chain draw state state"]
    transition_coef: Float[Tensor, "chain draw state state transition_covariate"]
    period_weights: Float[Tensor, "chain draw period state"]
    loc: Float[Tensor, " covariate+dim"]
    scale: Float[Tensor, " covariate+dim"]
    transition_scaling: Scaling
    probes: Float[Tensor, "chain kept quantity"]
    training: Float[Tensor, "sequence step transition_covariate+covariate+dim"]
    """A series' training data. A route's posterior has none, and nor has one from before format 4."""
    training_period: Int[Tensor, "sequence step"]
    """It is -1 at padding."""
    packed_labels: UInt8[Tensor, " byte"]

    @classmethod
    def of(cls, posterior: Buffers) -> "Stored":
        """The posterior's tensors as they now stand."""
        own = posterior.stored
        form = Equationwise if len(own["_mean"]) else Conjugate
        return cls(
            emission=own["_emission"],
            closed_form=form._make(own[f"_{name}"] for name in form._fields) if len(own["_packed"]) else None,
            error_df=own["_error_df"] if own["_error_df"].numel() else None,
            initial=own["initial"],
            transition=own["transition"],
            transition_coef=own["_transition_coef"],
            period_weights=own["period_weights"],
            loc=own["_loc"],
            scale=own["_scale"],
            transition_scaling=Scaling(own["_transition_loc"], own["_transition_scale"]),
            probes=own["_probes"],
            training=own["_training"],
            training_period=own["_training_period"],
            packed_labels=own["_labels"],
        )

    @property
    def shape(self) -> torch.Size:
        """The numbers of chains, draws and regimes."""
        return self.initial.shape

    @property
    def dim(self) -> int:
        """The number of values in a step."""
        return self.emission.shape[-2]

    @property
    def lags(self) -> int:
        """How many earlier steps a step is regressed on, which may be none."""
        return (self.emission.shape[-1] - 1 - len(self.loc)) // self.dim

    @property
    def numbers_per_draw(self) -> int:
        """In its regressions."""
        return self.emission.shape[2:].numel()

    @property
    def covariate_scaling(self) -> Scaling:
        """That of the regression's covariates."""
        return Scaling(self.loc[: -self.dim], self.scale[: -self.dim])

    @property
    def value_scaling(self) -> Scaling:
        """That of the values."""
        return Scaling(self.loc[-self.dim :], self.scale[-self.dim :])

    @property
    def regressor_scaling(self) -> Scaling:
        """That of the covariates, and then of each lag."""
        pairs = zip(self.covariate_scaling, self.value_scaling, strict=True)
        return Scaling._make(
            torch.cat([of_covariates, of_values.repeat(self.lags)]) for of_covariates, of_values in pairs
        )

    @property
    def labels(self) -> Labels:
        """The names and dates that the training data came with."""
        return Labels.unpacked(self.packed_labels)

    def names(self, kind: Literal["values", "covariates", "transition_covariates"]) -> list[str]:
        """The names of one kind of column, or their numbers if they had no names."""
        scalings = {"values": self.value_scaling, "covariates": self.covariate_scaling}
        count = len(scalings.get(kind, self.transition_scaling).loc)
        return getattr(self.labels, kind) or [str(column) for column in range(count)]

    @property
    def training_inputs(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The values, covariates, transition covariates and periods, in their own units and on the CPU."""
        if not len(self.training):
            raise InputError(
                "A route's posterior keeps no training data, nor does an earlier release's. Give values, or fit again."
            )
        scalings = self.transition_scaling, self.covariate_scaling, self.value_scaling
        standard = self.training.split([len(scaling.loc) for scaling in scalings], 2)
        drivers, covariates, values = (
            (each * scale + loc).cpu() for each, (loc, scale) in zip(standard, scalings, strict=True)
        )
        return values, covariates, drivers, self.training_period.cpu().clamp(min=0)

    def table_of(self, values: Sequential) -> PaddedTable:
        """New values with the fit's columns, or for None the training data."""
        if values is not None:
            return PaddedTable.of(values, "values", self.labels.values)
        labels = self.labels
        return PaddedTable(
            self.training_inputs[0], (self.training_period >= 0).sum(1).cpu(), labels.values, labels.indexes
        )

    def check_distribution(self, first: Tensor, covariates: Tensor | None, drivers: Tensor | None) -> None:
        """Refuse what a `MarkovSwitchingVAR` of these draws could not be given, or could not say."""
        if not (self.period_weights == self.period_weights[..., :1]).all():
            raise InputError("MarkovSwitchingVAR has no weights for each period. Use forecast and log_score.")
        if first.shape[-2:] != (wanted := (max(1, self.lags), self.dim)):
            raise InputError(f"first has shape {tuple(first.shape)}. It must end in {list(wanted)}: [lag, dim].")
        for name, given, scaling in (
            ("covariates", covariates, self.covariate_scaling),
            ("transition_covariates", drivers, self.transition_scaling),
        ):
            if (count := 0 if given is None else given.shape[-1]) != len(scaling.loc):
                raise InputError(
                    f"The fit had {len(scaling.loc) or 'no'} {name}, and {count} were given. Give the same."
                )

    def at_mean(self) -> "Stored":
        """With a closed form as one draw, which has its mean and a new step's covariance. Draws stay as they are."""
        if self.closed_form is None:
            return self
        emission = self.closed_form.moments(self.dim, self.loc.dtype)[0].to(self.loc)
        return self._replace(emission=emission[None, None, None], closed_form=None, initial=self.initial[:1, :1])

    def spread(self, most: int) -> Int[Tensor, " draw"]:
        """Up to so many draws, evenly over the chains and sweeps, counting through both."""
        total = self.shape[:2].numel()
        count = min(most, total)
        return (2 * torch.arange(count, device=self.initial.device) + 1) * total // (2 * count)

    @property
    def draws(self) -> Float[Tensor, "chain draw state dim width"]:
        """The whitened regressions, however they are kept. A closed form gives the same ones each time."""
        if self.closed_form is None:
            return self.emission
        with reproducible(0, torch.device("cpu")):
            return self.closed_form.draw(self.shape, self.dim).to(self.emission.device)
