"""The records that some models are judged on: as a state to forecast from, and as things turned out."""

from collections.abc import Sequence
from typing import NamedTuple

from torchmsvar.errors import DataWarning, InputError, warn
from torchmsvar.network.folder import Network
from torchmsvar.route.forecast.forecaster import PreparedModel
from torchmsvar.route.forecast.routes import Request
from torchmsvar.route.forecaster import Forecaster
from torchmsvar.route.model import RouteModel, prepared
from torchmsvar.state.history import History
from torchmsvar.state.reader import Records
from torchmsvar.state.trips import Trips
from torchmsvar.transit.faults import Faults
from torchmsvar.transit.groups import group_by
from torchmsvar.transit.positions.archive import too_sparse
from torchmsvar.transit.positions.export import timed_calls
from torchmsvar.transit.positions.naming import Run
from torchmsvar.transit.tables import clock
from torchmsvar.transit.timetable.patterns import LineKey


class Tested(NamedTuple):
    """One route's model, and its finished trips."""

    model: PreparedModel
    trips: Trips
    """Those of the test days, as they were recorded."""
    earlier: list[Run]
    """The runs of the days before, if the records are positions."""


class HeldOut(NamedTuple):
    """The routes that have any records on the test days."""

    forecaster: Forecaster
    routes: dict[LineKey, Tested]

    @classmethod
    def of(
        cls,
        model: RouteModel | Network,
        forecaster: Forecaster,
        records: Records,
        since: clock.Moment | None,
        until: clock.Moment | None,
        faults: Faults,
    ) -> "HeldOut":
        """Find the test days, which are those after the last training day if there are any and `since` does not say."""
        state, keys = forecaster.state, list(forecaster.models.sources)
        history = History.of(records, state.reader, faults)
        if history.matched and not any(map(timed_calls, history.matched)):
            raise too_sparse(records.name)
        if not isinstance(model, Network):
            history = history.of_model(state.lines, keys[0])
        lines_of = group_by(history.names, state.lines.model_of)
        history = history.on({line for key in keys for line in lines_of.get(key, ())})

        trained = {day for each in (model.values() if isinstance(model, Network) else [model]) for day in each.days}
        days = history.between(since, until).dates
        later = [day for day in days if day > max(trained, default="")]
        days = later if since is None and later else days
        if not days:
            raise nothing_to_score(records.name)
        if shared := sorted(trained.intersection(days)):
            warn(
                f"The test days overlap training on {len(shared)} of them, from {shared[0]}, so the scores flatter "
                "the model. Fit with --until, and test on later days.",
                DataWarning,
            )

        state.add(records, Faults())
        tested = {}
        for key in [key for key in keys if key in lines_of]:
            own = history.on(lines_of[key])
            if len(trips := own.between(days[0], days[-1]).trips(state.lines.layouts[key], faults)):
                tested[key] = Tested(forecaster.model(key), trips, [run for run in own.matched if run.date < days[0]])
        return cls(forecaster, tested)

    def requests(self, keys: Sequence[LineKey], now: float, planned: bool) -> list[Request]:
        """Lay out some routes at a moment, with or without the trips that have yet to leave."""
        return self.forecaster.requests(keys, self.forecaster.state.zones.timestamp(now), planned)


def nothing_to_score(name: str) -> InputError:
    """The error for test days with no run on them."""
    return InputError(f"{name} has no run to score on the test days. Check the dates and the route.")


def load_unit(model: RouteModel | Network) -> str:
    """What its loads are in."""
    lines = [prepared(each).line for each in (model.values() if isinstance(model, Network) else [model])]
    return next((line.load_unit for line in lines if line.has_loads), lines[0].load_unit)
