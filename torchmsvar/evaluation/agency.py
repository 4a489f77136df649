"""The agency's own predictions beside ours, made at the same moments for the same trips and stops."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from torchmsvar.core.faults import Faults, Kind
from torchmsvar.devices import stream
from torchmsvar.evaluation.replay import HeldOut
from torchmsvar.forecast.batch import RouteSamples, sample_requests
from torchmsvar.forecast.summary import BUCKET_ENDS, bucket_of, is_accurate
from torchmsvar.gtfs.patterns import RouteKey, route_in_words
from torchmsvar.io.cells import id_key, text_array
from torchmsvar.trips.cleaning import without_backward_times

HORIZONS = {"0-5 min": 300, "5-10 min": 600, "10-20 min": 1200, "20-60 min": 3600}
"""The upper end of each horizon, in seconds of actual wait. Predictions from further off are not scored."""

_WILD_SECONDS = 600.0
_KEYS = ["trip_key", "stop_key"]
_OURS = ["model", "shown", "q05", "q95"]
_FEW_HOURS = 3 * 3600.0  # A trip id names one run for about this long on either side of it.


def beside_agency(
    held_out: HeldOut, predictions: pd.DataFrame, every_seconds: float, samples: int, seed: int, faults: Faults
) -> pd.DataFrame:
    """Pair the agency's predictions with ours. Each route is forecast at its first prediction in each interval."""
    keys = list(held_out.routes)
    cases = _with_truth(_with_keys(predictions), held_out, faults)
    interval = cases["made_at"] // every_seconds
    cases = cases[cases["made_at"] == cases.groupby(["route_number", interval])["made_at"].transform("min")]

    parts = [cases[:0].assign(**dict.fromkeys(_OURS, np.nan))]
    for now, made in cases.groupby("made_at"):
        numbers, by_route = zip(*made.groupby("route_number"), strict=True)
        requests = held_out.requests([keys[number] for number in numbers], now, planned=True)
        for theirs, route_samples in zip(by_route, sample_requests(requests, samples, stream(seed, now)), strict=True):
            parts.append(theirs.merge(_published(route_samples), "left", _KEYS))
    cases = pd.concat(parts, ignore_index=True)
    has_zone = held_out.forecaster.state.zones.timestamp(0).tz is not None
    return pd.DataFrame(
        {
            "route": np.array([route_in_words(*key) for key in keys], object)[cases["route_number"].to_numpy(int)],
            "made_at": pd.to_datetime(cases["made_at"], unit="s", utc=has_zone),
            "trip_id": cases["trip_id"],
            "stop_id": cases["stop_id"],
            "actual": cases["actual"] - cases["made_at"],
            "agency": cases["predicted"] - cases["made_at"],
            **{name: cases[name] for name in _OURS},
        }
    )


def versus_table(cases: pd.DataFrame, by: str) -> pd.DataFrame:
    """Score our predictions and the agency's, with a row for each horizon or route, and one for all."""
    horizon = pd.cut(cases["actual"], [0, *HORIZONS.values()], labels=list(HORIZONS))
    groups = list(cases.assign(horizon=horizon).groupby(by, observed=True))
    return pd.DataFrame([{by: name, **_scores(part)} for name, part in [*groups, ("all", cases)]])


def _scores(cases: pd.DataFrame) -> dict[str, float]:
    """Score one group of cases. All but `cases` and `answered` are over the predictions that both sides made."""
    both = cases[cases["model"].notna()]
    ours, theirs = ((both[name] - both["actual"]).abs() for name in ("model", "agency"))
    soon = both[both["actual"] < BUCKET_ENDS[-1]]
    wait = soon["actual"].to_numpy()
    accurate = {name: pd.Series(is_accurate(soon[name].to_numpy(), wait)) for name in ("shown", "agency")}
    return {
        "cases": len(cases),
        "answered": cases["model"].notna().mean(),
        "mae": ours.mean(),
        "agency_mae": theirs.mean(),
        "ratio": ours.mean() / theirs.mean() if theirs.any() else np.nan,
        "wild": (ours > _WILD_SECONDS).mean(),
        "agency_wild": (theirs > _WILD_SECONDS).mean(),
        "cover90": both["actual"].between(both["q05"], both["q95"]).mean(),
        "eta": accurate["shown"].groupby(bucket_of(wait)).mean().mean(),
        "agency_eta": accurate["agency"].groupby(bucket_of(wait)).mean().mean(),
    }


def _with_keys(table: pd.DataFrame) -> pd.DataFrame:
    """Add columns of normalised trip and stop ids, which all spellings of an id share."""
    keys = {}
    for key, column in zip(_KEYS, ("trip_id", "stop_id"), strict=True):
        codes, distinct = pd.factorize(table[column])
        keys[key] = text_array([id_key(each) for each in distinct]).take(codes)
    return table.assign(**keys)


def _with_truth(predictions: pd.DataFrame, held_out: HeldOut, faults: Faults) -> pd.DataFrame:
    """Keep the predictions whose bus is known to have come within the hour, and add `actual` and `route_number`."""
    calls = pd.concat([_calls(held_out, key).assign(route_number=i) for i, key in enumerate(held_out.routes)])
    calls = _with_keys(calls).sort_values("time")
    predictions = predictions[predictions["made_at"].between(calls["time"].min() - _FEW_HOURS, calls["time"].max())]
    # At a stop that a trip passes twice, it is the next pass that counts.
    predictions = predictions.sort_values(["made_at", "predicted"])
    predictions = predictions[predictions["predicted"] > predictions["made_at"] - _WILD_SECONDS]
    predictions = predictions.drop_duplicates(["made_at", *_KEYS])

    def nearest(columns: Sequence[str], by: Sequence[str], direction: str) -> pd.DataFrame:
        found = calls[["time", *by, *columns]]
        options = {"left_on": "made_at", "right_on": "time", "by": by, "direction": direction, "tolerance": _FEW_HOURS}
        return pd.merge_asof(predictions[["made_at", *by]], found, **options).set_axis(predictions.index)

    route = nearest(["route_number"], _KEYS[:1], "nearest")["route_number"]
    actual = predictions["actual"].fillna(nearest(["sure"], _KEYS, "forward")["sure"])
    wait = actual - predictions["made_at"]
    is_scored = route.notna() & (wait > 0) & (wait <= max(HORIZONS.values()))
    unseen = (route.isna() | actual.isna()).to_numpy()
    faults.mark(Kind.PREDICTION_UNSEEN, unseen, lambda row: f"trip {predictions['trip_id'].iloc[row]}")
    return predictions.assign(actual=actual, route_number=route)[is_scored].astype({"route_number": int})


def _calls(held_out: HeldOut, key: RouteKey) -> pd.DataFrame:
    """List when a route's trips reached their stops, under each trip id that they go by."""
    trips = without_backward_times(held_out.routes[key].trips, Faults())
    run, stop = np.isfinite(trips.times).nonzero()
    columns = {"stop_id": trips.layout.stop_ids[trips.variant[run], stop], "time": trips.times[run, stop]}
    calls = pd.DataFrame(columns | {"sure": trips.sure_times()[run, stop]})
    return pd.concat([calls.assign(trip_id=names[run]) for names in (trips.gtfs_trip, trips.trip)]).drop_duplicates()


def _published(route_samples: RouteSamples) -> pd.DataFrame:
    """List our forecast waits in seconds, at each stop where a rider would be given one."""
    trips = route_samples.trips
    _, low, median, high = route_samples.summary.arrival
    bus, stop = route_samples.promised.nonzero()
    values = median, route_samples.summary.shown, low, high
    table = pd.DataFrame({name: each[bus, stop] for name, each in zip(_OURS, values, strict=True)})
    table["stop_id"] = route_samples.layout.stop_ids[trips.variant[bus], stop]
    table = pd.concat([table.assign(trip_id=names[bus]) for names in (trips.gtfs_trip, trips.trip)])
    return _with_keys(table).drop_duplicates(_KEYS)[[*_KEYS, *_OURS]]
