import gzip
import io
import tracemalloc
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import torchmsvar
from tests.support import tiny_table
from torchmsvar import Config, DataWarning, InputError, read_visits
from torchmsvar.core import limits
from torchmsvar.io import sources
from torchmsvar.io.writing import encode_table

TIME, DATE = "actual_arrival_time", "service_date"
CLEAN = tiny_table(["101", "102", "São"], start="2025-03-23 23:58:30").assign(
    departure_load=lambda t: t.departure_load + 0.25
)
COLUMNS = list(CLEAN)


def csv(table=CLEAN, **options):
    return table.to_csv(index=False, **options)


def times_as(pattern):
    return csv(CLEAN.assign(**{TIME: CLEAN[TIME].dt.strftime(pattern)}))


def packed(**members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(f"{name}.txt", content)
    return buffer.getvalue()


def workbook():
    with pd.ExcelWriter(buffer := io.BytesIO()) as book:
        pd.DataFrame({"note": ["exported on Monday"]}).to_excel(book, sheet_name="About")
        CLEAN.to_excel(book, sheet_name="Visits", index=False, startrow=2)
    return buffer.getvalue()


def read(tmp_path, content, **data):
    (path := tmp_path / "records").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_visits(path, config=Config.load(data=data))


def assert_clean(table):
    pd.testing.assert_frame_equal(table[COLUMNS], CLEAN, check_dtype=False)


SINCE_MIDNIGHT = (CLEAN[TIME] - pd.Timestamp("2025-03-23")).dt.total_seconds().astype(int)
SAVED = {
    "plain": csv(),
    "gzip": gzip.compress(csv().encode()),
    "zip with other files": packed(
        visits=csv(), readme="Exported from the depot.", stops="stop_id,stop_name\n101,First"
    ),
    "parquet": CLEAN.to_parquet(),
    "xlsx": workbook(),
    "tabs": csv(sep="\t"),
    "semicolons and decimal commas": csv(sep=";", decimal=","),
    "separator hint": "sep=;\n" + csv(sep=";"),
    "byte-order mark": csv().encode("utf-8-sig"),
    "utf-16": csv().encode("utf-16"),
    "utf-16 with no mark": csv().encode("utf-16-le"),
    "cp1252": csv().encode("cp1252"),
    "old Mac line ends": csv(lineterminator="\r"),
    "titles and empty rows": "Stop visits, March\n\n" + csv().replace("\n", "\n,,,,,\n\n", 3),
    "other headers": csv(CLEAN.rename(columns=lambda name: f" {name.replace('_', ' ').title()} ")),
    "shuffled and repeated": csv(pd.concat([CLEAN, CLEAN[:2]]).sample(frac=1, random_state=0)),
    "float ids": csv().replace(",101,", ",101.0,"),
    "day first": times_as("%d/%m/%Y %H:%M:%S"),
    "month first with am and pm": times_as("%m/%d/%y %I:%M:%S %p"),
    "month names": times_as("%d %b %Y %H:%M:%S"),
    "compact": times_as("%Y%m%dT%H%M%S"),
    "clock that wraps": csv(
        CLEAN.assign(**{TIME: [*CLEAN[TIME][:3].dt.strftime("%H:%M:%S"), "24:08:30", "24:09:30", "24:10:30"]})
    ),
    "seconds since midnight": csv(CLEAN.assign(**{TIME: SINCE_MIDNIGHT})),
    "spreadsheet day numbers": csv(CLEAN.assign(**{TIME: 45739 + SINCE_MIDNIGHT / 86400, DATE: 45739})),
    "durations": CLEAN.assign(**{TIME: pd.to_timedelta(SINCE_MIDNIGHT, unit="s")}).to_parquet(),
    "no service date": csv(CLEAN.drop(columns=DATE)),
    "no sequence": csv(CLEAN.drop(columns="trip_stop_sequence")[::-1]),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_file_reads_the_same_however_it_was_saved(form, tmp_path):
    assert_clean(read(tmp_path, SAVED[form]))


def test_reading_a_table_twice_changes_nothing(visits):
    once = read_visits(visits, timezone="Europe/Lisbon")
    pd.testing.assert_frame_equal(read_visits(once), once)


@pytest.mark.parametrize("form", ["seconds", "milliseconds", "offset", "utc"])
def test_absolute_times_are_shown_in_the_named_zone(form, tmp_path):
    local = CLEAN[TIME].dt.tz_localize("America/Bahia")
    seconds = local.map(lambda time: int(time.timestamp()))
    written = {
        "seconds": seconds,
        "milliseconds": 1000 * seconds,
        "offset": local,
        "utc": local.dt.tz_convert("UTC").dt.strftime("%FT%TZ"),
    }
    table = read(tmp_path, csv(CLEAN.assign(**{TIME: written[form]}).drop(columns=DATE)), timezone="America/Bahia")
    assert_clean(table.assign(**{TIME: table[TIME].dt.tz_localize(None)}))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "records is empty"),
        (csv(CLEAN.drop(columns="stop_id")), r"records has no column 'stop_id'.*\n\n\[data.columns\]"),
        (csv(CLEAN.assign(**{TIME: "soon"})), "row 2, column 'actual_arrival_time': 'soon' is not a time"),
        (
            csv(CLEAN.assign(**{TIME: "03/04/2025 08:00", DATE: "03/04/2025"})),
            "row 2.*day or the month first.*--date-order",
        ),
        (csv(CLEAN.assign(**{TIME: 1742774310})), "counts from 1970.*--timezone"),
        (csv(CLEAN.assign(**{TIME: "08:00"}).drop(columns=DATE)), "row 2 has a clock time with no date"),
        (csv(CLEAN.assign(departure_load="1,250")), "decimal or a thousands comma.*data.decimal"),
        (csv(CLEAN.assign(stop_id="4.48E+07")), "an id that a spreadsheet has rounded"),
        (csv().replace(".25", ",25"), "row 2, like many others, has more cells than the header"),
        (csv().replace("23:58:30", "23:58:30Z"), "no UTC offset, while others have one"),
        (gzip.compress(csv().encode())[:-20], "damaged"),
        (b"PAR1 and no more", "damaged"),
    ],
    ids=range(12),
)
def test_what_cannot_be_read_is_named_with_its_remedy(content, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


def test_the_named_settings_resolve_what_is_ambiguous(tmp_path):
    content = csv(CLEAN.assign(**{TIME: "03/04/2025 08:00", DATE: "03/04/2025"}, departure_load="1,250"))
    for order, decimal, date, load in (
        ("day-first", ",", "2025-04-03", 1.25),
        ("month-first", ".", "2025-03-04", 1250),
    ):
        assert read(tmp_path, content, date_order=order, decimal=decimal).loc[0, [DATE, "departure_load"]].tolist() == [
            date,
            load,
        ]


def test_what_is_dropped_is_counted(tmp_path):
    lines = csv().splitlines()
    content = "\n".join(
        [
            *lines,
            lines[1],
            "2025-03-23,,4,104,2025-03-23 23:59:00,1",
            lines[2] + ",x,y,z,w",
            lines[3].replace("3.25", "full"),
        ]
    )
    with pytest.warns(DataWarning) as caught:
        read(tmp_path, content)
    for expected in (
        "repeated rows: 1",
        "rows with no date, trip or stop: 1",
        "more cells than the header: 1",
        "unreadable cells: 1",
    ):
        assert expected in str(caught[0].message)


def test_a_folder_joins_trips_performed_and_files_that_spell_a_route_differently(tmp_path):
    CLEAN[:3].assign(direction_id="00").to_csv(tmp_path / "a.csv", index=False)
    CLEAN[3:].assign(direction_id=0).to_parquet(tmp_path / "b.parquet")
    CLEAN[:3].assign(trip_id_performed="deadhead", direction_id=0).to_csv(tmp_path / "c.csv", index=False)
    trips = {DATE: "2025-03-23", "trip_id_performed": ["t0", "t1", "deadhead"], "route_id": "0136"}
    pd.DataFrame(trips | {"trip_type": ["In service", "In service", "Deadhead"]}).to_csv(
        tmp_path / "trips_performed.csv", index=False
    )
    table = read_visits(tmp_path, route="136")
    assert_clean(table)
    assert (set(table.route_id), set(table.direction_id)) == ({"0136"}, {"00"})


def test_loads_come_from_both_doors_until_a_row_is_lost():
    counts = {
        "boarding_1": [5, 1, 0] * 2,
        "boarding_2": [1, None, 0] * 2,
        "alighting_1": [0, 2, 4] * 2,
        "alighting_2": [0, 1, 0] * 2,
    }
    table = CLEAN.drop(columns="departure_load").assign(**counts).drop(index=4)
    np.testing.assert_array_equal(read_visits(table).departure_load, [6, 4, 0, 6, np.nan])


def test_an_origin_with_only_a_departure_time_uses_it():
    table = CLEAN.assign(actual_departure_time=CLEAN[TIME], **{TIME: CLEAN[TIME].mask(CLEAN.trip_stop_sequence == 1)})
    assert_clean(read_visits(table))


GTFS_RIDE = """trip_id,stop_id,stop_sequence,record_use,service_date,service_arrival_time,\
boardings,alightings,load_count,load_type,current_load
arriving,A,10,0,20250303,25:30:00,4,0,0,,0
arriving,B,20,0,20250303,25:32:00,,,4,0,8
arriving,C,30,0,20250303,25:34:00,0,6,6,,12
departing,A,10,0,20250303,08:00:00,9,0,7,1,14
departing,B,20,1,20250303,08:02:00,0,0,0,1,0
"""


def test_gtfs_ride_loads_are_on_leaving_and_night_runs_keep_the_earlier_date(tmp_path):
    table = read(
        tmp_path, packed(board_alight=GTFS_RIDE, trips="route_id,trip_id,direction_id\n7,arriving,1\n7,departing,1")
    )
    np.testing.assert_array_equal(table.departure_load, [4, 6, 0, 7, np.nan])
    assert table.loc[0, [DATE, TIME, "route_id"]].tolist() == ["2025-03-03", pd.Timestamp("2025-03-04 01:30"), "7"]


@pytest.mark.parametrize(
    ("times", "zone"),
    [
        (["2025-03-09 01:58", "2025-03-09 03:01", "2025-03-09 03:04"], "America/New_York"),
        (["2025-11-02 01:58", "2025-11-02 01:01", "2025-11-02 01:04"], "America/New_York"),
        (["2025-11-02 01:55", "2025-11-02 01:58", "2025-11-02 02:01"], "America/New_York"),
        (["2025-11-02T01:58-04:00", "2025-11-02T01:01-05:00", "2025-11-02T01:04-0500"], None),
    ],
)
def test_a_run_across_a_clock_change_has_its_true_elapsed_times(times, zone):
    table = read_visits(CLEAN[:3].assign(**{TIME: times}).drop(columns=DATE), timezone=zone)
    assert table[TIME].diff().dt.total_seconds().tolist()[1:] == [180, 180]
    pd.testing.assert_frame_equal(read_visits(table), table)


def test_the_sunt_mapping_reads_its_column_names():
    names = ["trip_id", "pt_sequence", "stop_id", "stop_time", "loading"]
    assert_clean(
        read_visits(CLEAN.drop(columns=DATE).set_axis(names, axis=1).assign(route_short_name="0136"), config="sunt")
    )


def test_runs_are_told_apart_by_vehicle_where_there_is_no_trip_id():
    table = read_visits(CLEAN.drop(columns="trip_id_performed").assign(vehicle_id="bus"))
    assert table.groupby("trip_id_performed").size().to_dict() == {"bus-235830": 3, "bus-000830": 3}


def test_smart_card_rides_give_back_the_simulated_runs():
    truth, rides = (torchmsvar.simulate(days=2, stops=10, rides=rides) for rides in (False, True))
    stray = pd.DataFrame(
        {"vehicle_id": ["V01"], "boarding_stop_id": "elsewhere", "boarding_time": rides.boarding_time[0]}
    )
    with pytest.warns(DataWarning, match="board off the route or go the other way: 1 "):
        rebuilt = read_visits(
            pd.concat([rides, stray]), config=Config.load(data={"stops": list(truth.stop_id.unique())})
        )
    keys = [DATE, "trip_id_performed"]
    assert rebuilt.groupby(keys).ngroups == truth.groupby(keys).ngroups
    truth, rebuilt = (
        table.assign(start=table.groupby(keys)[TIME].transform("min")).sort_values(
            ["vehicle_id", "start", "trip_stop_sequence"], ignore_index=True
        )
        for table in (truth, rebuilt)
    )
    assert rebuilt.boarding_1.tolist() == truth.boarding_1.tolist()
    assert (rebuilt.departure_load - truth.departure_load).abs().mean() < 0.3
    assert (rebuilt[TIME] - truth[TIME]).dt.total_seconds().dropna().between(0, 30).mean() > 0.995
    assert rebuilt[TIME][truth.boarding_1 + truth.alighting_1 == 0].isna().all()
    assert rebuilt[TIME][truth.boarding_1 > 0].notna().all()


@pytest.mark.parametrize(
    ("what", "content"),
    [
        ("rows", csv() * 30),
        ("bytes once unpacked", gzip.compress(bytes(50_000))),
        ("bytes once unpacked", packed(a=bytes(50_000))),
    ],
    ids=["rows", "gzip", "zip"],
)
def test_input_past_a_limit_is_refused(what, content, tmp_path, monkeypatch):
    monkeypatch.setitem(limits.LIMITS, what, (200, "Give less."))
    with pytest.raises(InputError, match=f"more than 200 {what}"):
        read(tmp_path, content)


@pytest.mark.parametrize("pack", [bytes, gzip.compress, lambda content: packed(visits=content)])
@pytest.mark.parametrize(("filler", "what"), [(b"1,2\n", "rows"), (b"1,2,", "bytes in one row")])
def test_a_large_file_past_a_limit_is_refused_before_it_is_held(pack, filler, what, tmp_path, monkeypatch):
    monkeypatch.setitem(limits.LIMITS, "rows", (1000, ""))
    monkeypatch.setitem(limits.LIMITS, "bytes in one row", (1000, ""))
    monkeypatch.setattr(sources, "_PART_BYTES", 10**5)
    (tmp_path / "large").write_bytes(pack(filler * 5_000_000))
    tracemalloc.start()
    with pytest.raises(InputError, match=f"more than 1,000 {what}"):
        read_visits(tmp_path / "large")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e6


def test_a_row_past_the_limit_is_refused_in_a_small_file_too(tmp_path, monkeypatch):
    longest = max(map(len, csv().encode().splitlines()))
    monkeypatch.setitem(limits.LIMITS, "bytes in one row", (longest, ""))
    assert len(read(tmp_path, csv().encode())) == len(CLEAN)
    with pytest.raises(InputError, match="bytes in one row"):
        read(tmp_path, csv().encode() + b"," * (longest + 1) + b"\n")


def test_rows_past_the_limit_of_columns_are_refused_under_a_narrow_header(tmp_path):
    with pytest.raises(InputError, match="more than 1,000 columns"):
        read(tmp_path, csv().encode() + b"," * 2000 * len(CLEAN) + b"\n")


def test_a_table_just_within_the_limit_of_columns_is_read_though_its_rows_are_uneven(tmp_path):
    header, *rows = csv().splitlines()
    spare = 1000 - len(header.split(","))
    lines = [header + "".join(f",x{number}" for number in range(spare)), *(row + "," * spare for row in rows)]
    lines[-1] = lines[-1].removesuffix(",")
    assert len(read(tmp_path, "\n".join(lines).encode())) == len(CLEAN)


def test_one_far_off_cell_in_a_workbook_is_refused_before_its_grid_is_made(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD1000000"] = "stop_id", 1
    book.save(tmp_path / "sparse.xlsx")
    with pytest.raises(InputError, match="bytes once unpacked"):
        read_visits(tmp_path / "sparse.xlsx")


def test_text_that_a_spreadsheet_would_run_is_written_as_text_and_read_back(tmp_path):
    table = CLEAN.assign(stop_id=["=1+1", "@SUM(A1)", "-2+3"] * 2, departure_load=-1.0)
    written = encode_table(table, "csv")
    cells = pd.read_csv(io.BytesIO(written))
    assert cells.stop_id.str.startswith("'").all()
    assert (cells.departure_load == -1).all()
    assert read(tmp_path, written).stop_id.tolist() == table.stop_id.tolist()


CELLS = st.one_of(
    st.sampled_from(
        [
            "",
            "1",
            "2",
            "-3",
            "1e400",
            "inf",
            "0,5",
            "A",
            "25:30",
            "99:99",
            "2025-03-03",
            "2025-03-03 08:00",
            "13/01/2025",
            "0001-01-01 00:00",
            "2025-03-03T08:00+03:00",
            "1742774310",
            '"',
            "9" * 30,
        ]
    ),
    st.text(max_size=6),
)
HEADERS = [
    *COLUMNS,
    "vehicle_id",
    "route_id",
    "boarding_1",
    "alighting_1",
    "actual_departure_time",
    "trip_type",
    "load_count",
    "schedule_arrival_time",
]


@st.composite
def damaged(draw):
    headers = draw(st.lists(st.sampled_from(HEADERS), max_size=4))
    table = CLEAN.astype(str).drop(columns=draw(st.lists(st.sampled_from(COLUMNS), max_size=2)))
    table = table.assign(**{header: draw(st.lists(CELLS, min_size=6, max_size=6)) for header in headers[1:]})
    for _ in range(draw(st.integers(0, 4))):
        table.iloc[draw(st.integers(0, 5)), draw(st.integers(0, table.shape[1] - 1))] = draw(CELLS)
    content = draw(
        st.sampled_from([csv(table).encode()] * 4 + [table.to_parquet(), *map(SAVED.get, ["gzip", "xlsx", "utf-16"])])
    )
    at = draw(st.integers(0, len(content)))
    return draw(
        st.sampled_from([content] * 3 + [content[:at], content[:at] + draw(st.binary(max_size=5)) + content[at + 2 :]])
    )


@pytest.mark.slow
@settings(max_examples=400)
@given(content=damaged() | st.binary(max_size=60), zone=st.sampled_from([None, "Europe/Paris"]))
def test_any_input_ends_in_a_table_or_a_clear_error(content, zone, tmp_path):
    (path := tmp_path / "records").write_bytes(content)
    try:
        table = read_visits(path, timezone=zone)
        torchmsvar.inspect(table)
    except InputError as error:
        message = str(error)
    else:
        message = None
        assert table[[DATE, "trip_id_performed", "stop_id"]].notna().all(axis=None)
    assert message is None or "records" in message or "The table" in message


@pytest.mark.parametrize("quoting", [0, 1], ids=["bare", "quoted"])
def test_odd_cells_below_a_title_are_tidied_and_named_by_their_row_in_the_file(quoting, tmp_path):
    table = tiny_table(trips=4).astype(str)
    stop = table.stop_id[6]
    table.loc[[5, 7], "departure_load"] = "many", ""
    table.loc[6, "stop_id"] = f" {stop} "
    (path := tmp_path / "visits.csv").write_text("A title\n" + table.to_csv(index=False, quoting=quoting))
    visits = torchmsvar.read_visits(path)
    assert visits.stop_id[6] == stop
    assert list(visits.index[visits.departure_load.isna()]) == [5, 7]
    assert "row 8, column 'departure_load': 'many'" in torchmsvar.inspect(path).faults.example[0]


def test_a_large_file_whose_lines_end_in_carriage_returns_has_no_long_row(tmp_path, monkeypatch):
    expected = read(tmp_path, csv())
    monkeypatch.setitem(limits.LIMITS, "bytes in one row", (max(map(len, csv().splitlines())) + 5, ""))
    pd.testing.assert_frame_equal(read(tmp_path, "\r".join(csv().splitlines())), expected)


def test_a_codec_that_is_not_of_text_is_no_encoding():
    with pytest.raises(InputError, match="utf-8 or cp1252"):
        torchmsvar.Config.load(data={"encoding": "hex"})


def test_a_formula_is_made_text_in_a_header_and_in_any_type_of_column():
    table = pd.DataFrame({"=a": pd.array(["=1+1"], pd.ArrowDtype(pa.string())), "b": -1})
    assert encode_table(table, "csv") == b"'=a,b\r\n'=1+1,-1\r\n"
