"""Pings that are read in parts, kept on disk and matched by day give what they give all at once."""

import gzip
import io
import json
import logging
import warnings
import zipfile

import pandas as pd
import pytest

import torchmsvar
from tests.support import QUICK
from torchmsvar import InputError
from torchmsvar.cli import main
from torchmsvar.core import limits
from torchmsvar.io import sources, spill, table
from torchmsvar.matching import archive, matched_visits
from torchmsvar.matching.tracker import Tracker
from torchmsvar.simulation.feeds import zipped
from torchmsvar.simulation.town import simulate_town


@pytest.fixture(scope="module")
def city():
    """Four days of the town."""
    editions, pings, _ = simulate_town(days=5, seed=2)
    pings = pings[pings.timestamp < pings.timestamp.max() - 43_200].reset_index(drop=True)
    pings.loc[::997, "latitude"] = None
    gtfs = torchmsvar.read_gtfs(editions[0])
    return pings, gtfs, editions[0], found(pings, gtfs)


@pytest.fixture
def in_parts(monkeypatch):
    for module, name, value in [
        (archive, "_PINGS_AT_ONCE", 5000),
        (spill, "_CELLS_IN_MEMORY", 50_000),
        (sources, "_PART_BYTES", 300_000),
        (matched_visits, "_ROWS_AT_ONCE", 1000),
    ]:
        monkeypatch.setattr(module, name, value)
    return lambda: monkeypatch.setitem(limits.LIMITS, "rows", (20_000, "Give less."))


def found(pings, gtfs, **options):
    """With a service day that starts in the morning peak, so that runs are cut by it."""
    config = torchmsvar.Config.load(data={"day_start_hour": 8} | options.pop("data", {}))
    with warnings.catch_warnings(record=True, action="always", category=torchmsvar.DataWarning) as caught:
        visits = torchmsvar.visits_from_positions(pings, gtfs, config=config, **options)
    return visits, sorted(line for each in caught for line in str(each.message).split("\n"))


def saved(pings, form, folder):
    path, text = folder / "pings", pings.to_csv(index=False).encode()
    if form == "parquet":
        pings.to_parquet(path)
    elif form == "zip":
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as file:
            file.writestr("pings.csv", text)
    elif form == "days":
        path.mkdir()
        for day, own in pings.groupby(pings.timestamp // 86_400):
            own.to_csv(path / f"{-day}.csv", index=False)
    elif form == "untidy":
        untidy = pings.sort_values("vehicle_id", kind="stable").assign(note="two\nlines, é")
        path.write_bytes(b"A title\r\n" + untidy.to_csv(index=False, lineterminator="\r\n").encode())
    else:
        path.write_bytes(gzip.compress(text) if form == "gzip" else text)
    return path


@pytest.mark.parametrize("form", ["csv", "gzip", "zip", "parquet", "days", "untidy", "frame"])
def test_more_rows_than_the_limit_give_the_same_visits_and_faults(form, city, in_parts, tmp_path):
    pings, gtfs, _, (visits, faults) = city
    in_parts()
    assert len(pings) > 2 * limits.LIMITS["rows"][0]
    by_day = found(pings if form == "frame" else saved(pings, form, tmp_path), gtfs)
    pd.testing.assert_frame_equal(by_day[0], visits)
    assert by_day[1] == faults


@pytest.mark.parametrize("case", ["no trip ids", "one route", "counts on one day"])
def test_so_do_other_pings(case, city, request):
    pings, gtfs, *_ = city
    options = {"route": "2-spring"} if case == "one route" else {}
    if case == "no trip ids":
        pings = pings.drop(columns="trip_id")
    if case == "counts on one day":
        pings = pings.assign(passenger_count=(pings.timestamp % 7).where(pings.index > 0.8 * len(pings)))
    visits, faults = found(pings, gtfs, **options)
    request.getfixturevalue("in_parts")
    by_day = found(pings, gtfs, **options)
    pd.testing.assert_frame_equal(by_day[0], visits)
    assert by_day[1] == faults


def test_two_days_are_held_at_most_and_progress_is_shown(city, in_parts, monkeypatch, caplog):
    pings, gtfs, *_ = city
    held, advance = [], Tracker.advance

    def counting(tracker, **window):
        held.append(sum(len(vehicle.pings) for vehicle in tracker.vehicles.values()))
        return advance(tracker, **window)

    monkeypatch.setattr(Tracker, "advance", counting)
    with caplog.at_level(logging.INFO, "torchmsvar"):
        found(pings, gtfs)
    assert len(held) >= 4
    assert max(held) < 0.55 * len(pings)
    assert f"part {len(held)} of {len(held)}" in caplog.text


def test_a_bad_cell_in_a_later_part_is_named_by_its_row(city, in_parts, tmp_path):
    pings, gtfs, *_ = city
    pings = pings.astype({"vehicle_id": object})
    pings.loc[30_000, "vehicle_id"] = "1.2E+11"
    with pytest.raises(InputError, match="row 30002, column 'vehicle_id'"):
        found(saved(pings, "csv", tmp_path), gtfs)


def test_dates_that_only_the_whole_file_settles_are_read_whole(city, in_parts, tmp_path):
    pings, gtfs, _, (visits, _) = city
    times = pd.to_datetime(pings.timestamp, unit="s", utc=True).dt.tz_convert("America/Bahia")
    pings = pings.assign(timestamp=times.dt.strftime("%d/%m/%Y %H:%M:%S"))
    day_first = pings[-1:].assign(timestamp="13/03/2025 12:00:00").drop(columns="latitude")
    pings = pd.concat([pings, day_first])
    pd.testing.assert_frame_equal(found(saved(pings, "csv", tmp_path), gtfs)[0], visits)


def test_stop_visits_that_follow_many_pings_in_a_folder_are_joined_to_their_runs(city, in_parts, tmp_path):
    pings, gtfs, _, (visits, _) = city
    pings.to_csv(tmp_path / "positions.csv", index=False)
    visits[:50].to_csv(tmp_path / "stop_visits.csv", index=False)
    assert len(torchmsvar.read_visits(tmp_path, gtfs=gtfs)) == len(visits)


def test_a_fit_by_day_is_the_same_and_sees_nothing_after_its_last_day(city, request, tmp_path):
    pings, gtfs, *_ = city
    options = {"gtfs": gtfs, "route": "2-spring", "direction": "0", "until": "2025-03-04", "seed": 0}
    torchmsvar.fit(pings[pings.timestamp < gtfs.day_end("2025-03-04", 3)], QUICK, **options).save(tmp_path / "whole")
    request.getfixturevalue("in_parts")
    torchmsvar.fit(pings, QUICK, **options).save(tmp_path / "by day")
    frames = [
        torchmsvar.load(tmp_path / name).forecast(pings, "2025-03-05 09:00", gtfs=gtfs, seed=0).to_frame()
        for name in ("whole", "by day")
    ]
    assert len(frames[0])
    pd.testing.assert_frame_equal(*frames)


@pytest.mark.parametrize("suffix", [".csv", ".csv.gz", ".parquet", ".json"])
def test_the_command_writes_one_table_from_its_parts(suffix, city, in_parts, tmp_path):
    pings, _, tables, (visits, _) = city
    (tmp_path / "gtfs.zip").write_bytes(zipped(tables))
    out = tmp_path / f"visits{suffix}"
    words = ["visits", saved(pings, "csv", tmp_path), "--gtfs", tmp_path / "gtfs.zip", "--out", out]
    assert main([*map(str, words), "--plot", str(tmp_path / "run.png")]) == 0
    if suffix == ".json":
        written = pd.DataFrame(json.loads(out.read_text()))
    else:
        written = (
            pd.read_parquet(out)
            if suffix == ".parquet"
            else pd.read_csv(io.BytesIO(out.read_bytes()), compression="gzip" if "gz" in suffix else None)
        )
    assert list(written) == list(visits)
    times = [
        pd.to_datetime(each.actual_arrival_time, utc=True).dropna().sort_values().tolist() for each in (written, visits)
    ]
    assert times[0] == times[1]


def test_a_vehicle_that_is_next_heard_days_later_has_ended_its_run(city, request):
    """Its last ping is short of the last stop, so whether it is done says whether it has arrived."""
    pings, gtfs, *_ = city
    day = pings.timestamp // 86_400 - pings.timestamp.min() // 86_400
    trip = pings[(day == 0) & (pings.route_id == "2-spring")].trip_id.iloc[500]
    own = pings[(day == 0) & (pings.trip_id == trip)].dropna(subset="latitude")
    end = own.iloc[-1]
    is_short = 111_000 * ((own.latitude - end.latitude) ** 2 + (own.longitude - end.longitude) ** 2) ** 0.5 > 70
    later = own[:1].assign(timestamp=end.timestamp + 3 * 86_400, trip_id=None)
    pings = pd.concat([pings.drop(own.index), pd.concat([own[is_short], later]).assign(vehicle_id="rare")])
    visits, _ = found(pings, gtfs)
    request.getfixturevalue("in_parts")
    pd.testing.assert_frame_equal(found(pings, gtfs)[0], visits)


def test_columns_read_side_by_side_give_the_same_visits_faults_and_first_error(city, monkeypatch):
    pings, gtfs, _, _ = city
    pings = pings[:4000].astype({"latitude": object, "longitude": object, "timestamp": object})
    pings.loc[5, "longitude"] = "east"
    pings.loc[9, "latitude"] = "north"
    spoilt = pings.assign(timestamp="soon", longitude="east")
    outcomes = []
    for many_rows in (10**9, 0):
        monkeypatch.setattr(table, "_MANY_ROWS", many_rows)
        with pytest.warns(torchmsvar.DataWarning, match="unreadable cells: 2") as caught:
            visits = torchmsvar.visits_from_positions(pings, gtfs)
        with pytest.raises(InputError, match="timestamp") as refusal:
            torchmsvar.visits_from_positions(spoilt, gtfs)
        outcomes.append((visits.to_csv(), [str(each.message) for each in caught], str(refusal.value)))
    assert outcomes[0] == outcomes[1]
