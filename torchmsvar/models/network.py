"""A folder of models, one for each route and direction."""

from collections.abc import Iterator, Mapping
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from torchmsvar.core.errors import InputError
from torchmsvar.core.faults import Faults
from torchmsvar.core.files import PathLike
from torchmsvar.core.garbage import collection_paused
from torchmsvar.devices import DeviceLike, own_defaults
from torchmsvar.forecast.forecast import Forecast
from torchmsvar.forecast.forecaster import Forecaster, Models
from torchmsvar.forecast.prepared import PreparedModel
from torchmsvar.gtfs.patterns import RouteKey
from torchmsvar.gtfs.timetable import TimetableLike, read_gtfs
from torchmsvar.io import clock
from torchmsvar.io.sources import Data
from torchmsvar.models.live import LiveNetwork, PublicKey, public_key
from torchmsvar.models.model import RouteModel, load, models_of, prepared
from torchmsvar.models.parts import settings_of
from torchmsvar.storage.container import read_archive
from torchmsvar.trips.route_index import loose_key


class ModelFile:
    """One model's file, whose header has been read. The model is loaded when it is first used."""

    def __init__(self, path: Path, device: DeviceLike, tables: Mapping[str, dict[str, Any]]) -> None:
        self.path = path
        self.config, self.line = settings_of(read_archive(path, "model", header_only=True)[0], str(path), **tables)
        self._load = partial(load, path, device=device, **tables)

    @cached_property
    def model(self) -> RouteModel:
        """The model, loaded from the file on first use."""
        return self._load()

    def prepared(self) -> PreparedModel:
        """Return the model ready for forecasts."""
        return prepared(self.model)


def model_paths(path: Path) -> list[Path]:
    """List the files in a folder that may be models, or the one file."""
    return sorted(path.glob("[!.]*.safetensors")) if path.is_dir() else [path]


class EveryRoute:
    """A container that holds every route id."""

    def __contains__(self, route: object) -> bool:
        return True


class Network(Mapping[PublicKey, RouteModel]):
    """The models in a folder, by route and direction. Each is loaded when first used.

    Args:
        path: the folder that `fit --all-routes` wrote, or one model's file.
        device: where to put the models, or "auto".
        tables: changes to their `data` and `forecast` settings, as in `load`.

    Attributes:
        left_out: why a file could not be opened, or why a route in service had no forecast in the last call.
    """

    def __init__(self, path: PathLike, *, device: DeviceLike = "cpu", **tables: dict[str, Any]) -> None:
        self._files: dict[RouteKey, ModelFile] = {}
        self._unreadable = []
        for each in model_paths(Path(path)):
            try:
                file = ModelFile(each, device, tables)
                self._files[file.line.key] = file
            except InputError as error:
                self._unreadable.append(str(error))
        self.left_out = list(self._unreadable)
        if not self._files:
            nothing = f"{path} holds no models. Give the folder that `fit --all-routes` wrote."
            raise InputError(next(iter(self.left_out), nothing))
        self._by_name = {loose_key(key): file for key, file in self._files.items()}
        config = next(iter(self._files.values())).config
        self._models = Models(self._files.values(), config, EveryRoute() if Path(path).is_dir() else (), device)

    def __len__(self) -> int:
        return len(self._files)

    def __iter__(self) -> Iterator[PublicKey]:
        return map(public_key, self._files)

    def __getitem__(self, key: PublicKey) -> RouteModel:
        names = key[0] or "", key[1] or ""
        return (self._files.get(names) or self._by_name[loose_key(names)]).model

    @own_defaults()
    @collection_paused()
    def forecast(
        self,
        visits: Data,
        at: clock.Moment,
        *,
        samples: int = 500,
        seed: int | None = 0,
        gtfs: TimetableLike | None = None,
    ) -> dict[PublicKey, Forecast]:
        """Forecast each route that is in service, as its `RouteModel.forecast` would. The records are read once.

        With `gtfs`, a route that has no model in the folder is forecast from the timetable.
        """
        moment = clock.read_moment(at, "at")
        timetable = None if gtfs is None else read_gtfs(gtfs)
        forecaster = Forecaster(self._models, timetable, is_live=False, every_route=True)
        state, faults = forecaster.state, Faults()
        state.add(state.reader.read(visits, faults), faults)
        state.count_pings(clock.moment_seconds(state.zones.in_clock(moment)), faults)
        faults.warn()
        forecasts, left_out = forecaster.forecast_all(moment, samples, seed)
        self.left_out = self._unreadable + left_out
        return {public_key(key): forecast for key, forecast in forecasts.items()}

    def live(self, *, gtfs: TimetableLike | None = None) -> LiveNetwork:
        """Make a forecaster of all the routes, which takes stop visits as they come or, with `gtfs`, positions."""
        return LiveNetwork(self._models, gtfs)


def as_models(model: RouteModel | Network) -> Models:
    """Return the models of a network, or a route's as a network of one."""
    return model._models if isinstance(model, Network) else models_of(model)  # noqa: SLF001
