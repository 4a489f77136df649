import io
import json
import re
import shlex
import subprocess
import sys

import pandas as pd
import pytest
import torch
from google.transit import gtfs_realtime_pb2

import torchmsvar
from tests.support import AT, assert_alike
from torchmsvar.cli import app, main

SHORT = "--states 2 --chains 2 --warmup 2 --draws 8 --device cpu"
COMMANDS = [
    "demo",
    "inspect",
    "fit",
    "forecast",
    "evaluate",
    "compare",
    "report",
    "impute",
    "simulate",
    "visits",
    "serve",
    "export",
    "backup",
]


@pytest.fixture
def run(capsys, files, tmp_path, monkeypatch):
    """Runs a command in a folder that holds route.safetensors and visits.csv."""
    for file in files.iterdir():
        (tmp_path / file.name).write_bytes(file.read_bytes())
    monkeypatch.chdir(tmp_path)

    def command(line, status=0):
        returned, (out, err) = main(shlex.split(line)), capsys.readouterr()
        assert returned == status, err
        return out, err

    return command


def test_help_imports_neither_torch_nor_pandas():
    code = "from torchmsvar.cli import main, sys; main(['--help']); main(['fit', '--help']); "
    code += "print(set(sys.modules) & {'torch', 'pandas', 'numpy'})"
    out = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert out.endswith("set()\n")
    assert all(command in out for command in COMMANDS)


@pytest.mark.parametrize("command", COMMANDS)
def test_each_commands_help_has_an_example_that_parses(command, run):
    assert f"Example: torchmsvar {command}" in run(f"{command} --help")[0]
    example = app[command].default_command.__doc__.split("Example: torchmsvar ")[1].splitlines()[0]
    assert app.parse_args(shlex.split(example), exit_on_error=False)[0].__name__ == command


def test_fit_logs_plain_lines_and_leaves_only_the_model(run, tmp_path):
    out, err = run(
        f"fit visits.csv --until 2025-03-05 --out new.safetensors {SHORT} --set data.max_load=99 --resume --json"
    )
    assert json.loads(out)["days"] == ["2025-03-03", "2025-03-04", "2025-03-05"]
    assert "sweep 10 of 10" in err
    assert "starts afresh" in err
    assert "\x1b" not in err
    assert torchmsvar.load("new.safetensors").config.data.max_load == 99
    assert [path.name for path in tmp_path.glob("*new*")] == ["new.safetensors"]


def test_forecast_gives_the_same_rows_in_every_format(run, model, visits, tmp_path):
    expected, command = model.forecast(visits, AT).to_frame(), f"forecast route.safetensors visits.csv --at '{AT}'"
    out, err = run(f"{command} --plot now.png")
    assert len(out.splitlines()) == len(expected) + 1
    assert "buses on the road" in err
    assert (tmp_path / "now.png").read_bytes().startswith(b"\x89PNG")
    for name in ("a.csv", "a.parquet", "a.pb --timezone UTC"):
        assert run(f"{command} --out {name}")[0] == ""
    for table in (
        pd.read_csv("a.csv"),
        pd.read_parquet("a.parquet"),
        pd.DataFrame(json.loads(run(f"{command} --json")[0])),
    ):
        pd.testing.assert_series_equal(table.load_mean, expected.load_mean, atol=1e-5)
        assert pd.to_datetime(table.arrival_q50, format="ISO8601").tolist() == expected.arrival_q50.tolist()
    feed = gtfs_realtime_pb2.FeedMessage.FromString((tmp_path / "a.pb").read_bytes())
    assert sum(len(entity.trip_update.stop_time_update) for entity in feed.entity) == len(expected)


def test_forecast_reads_planned_departures_and_says_when_there_is_no_bus(run, tmp_path):
    command = "forecast route.safetensors visits.csv --at '2025-03-07 05:30' --json"
    assert run(command) == ("[]\n", "Route SIM direction 0 at 2025-03-07 05:30:00: no bus is on the road.\n")
    (tmp_path / "plan.csv").write_text("service_date,trip_id_performed,schedule_trip_start\n2025-03-07,T001,06:00:00\n")
    assert json.loads(run(f"{command} --planned plan.csv")[0])[0]["arrival_q50"].startswith("2025-03-07T06:00:00")


def test_follow_writes_a_forecast_per_change_and_skips_bad_lines(run, model, day, monkeypatch):
    events = [json.dumps(event) for event in day[:3].astype(str).to_dict("records")]
    at = day.actual_arrival_time[2] + pd.Timedelta("20s")
    lines = [
        events[0],
        "{broken",
        events[1],
        events[1],
        "[1]",
        "",
        '{"stop_id": "S01"}',
        events[2],
        json.dumps({"at": str(at)}),
    ]
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO("\n".join(lines).encode() + b"\n\xff\xfe")))
    out, err = run("forecast route.safetensors --follow")
    messages = [json.loads(line) for line in out.splitlines()]
    assert [len(message["forecast"]) for message in messages] == [7, 6, 5, 5]
    expected = model.forecast(day[:3], at).to_frame().link_seconds_mean
    assert [row["link_seconds_mean"] for row in messages[-1]["forecast"]] == pytest.approx(expected.tolist())
    assert [line.split()[1] for line in err.splitlines()[:-1]] == ["2", "5", "7", "10"]


@pytest.mark.slow
def test_all_routes_goes_on_past_a_failure_skips_what_is_done_and_forecasts(run, visits, tmp_path, monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)  # So that two workers share out the routes.
    routes = [visits.assign(route_id="../up"), visits.assign(route_id="7"), visits[:16].assign(route_id="rare")]
    pd.concat(routes).to_csv("network.csv", index=False)
    command = f"fit network.csv --all-routes --out models --until 2025-03-04 {SHORT} --json"
    for done in ("fitted", "skipped"):
        assert {row["route_id"]: row["status"] for row in json.loads(run(command)[0])} == {
            "../up": done,
            "7": done,
            "rare": "failed",
        }
    assert len(list((tmp_path / "models").iterdir())) == 2
    assert re.search(r"need a look\n.*\n +rare +0 +failed +has too few runs", run(command.removesuffix("--json"))[0])
    network, table = torchmsvar.Network("models"), pd.concat(routes)
    for key, forecast in network.forecast(table, AT, samples=20_000).items():
        assert_alike(forecast, network[key].forecast(table, AT, samples=20_000), 0.03)
    assert {row["route_id"] for row in json.loads(run(f"forecast models network.csv --at '{AT}' --json")[0])} == {
        "../up",
        "7",
    }


def test_simulate_inspect_impute_and_evaluate_print_their_results(run):
    run("simulate --days 1 --stops 8 --start 2025-04-01 --out new.csv")
    pd.read_csv("new.csv").drop(index=3).to_csv("new.csv", index=False)
    assert "1  skipped or missed stops" in run("inspect new.csv")[0]
    assert json.loads(run("inspect new.csv --json")[0])["routes"][0]["stops"] == 8
    assert pd.read_csv(io.StringIO(run("impute route.safetensors new.csv")[0])).query(
        "arrival_imputed"
    ).index.tolist() == [3]
    scores = json.loads(run("evaluate route.safetensors new.csv --every-minutes 120 --by hour --json")[0])
    assert {row["forecaster"] for row in scores} == {"model", "history"}


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit empty.csv --out route.safetensors", "empty.csv is empty"),
        ("fit no-stops.csv --out route.safetensors", "no-stops.csv has no column 'stop_id'"),
        ("fit few.csv --out route.safetensors", "few.csv has too few runs"),
        ("fit absent.csv --out route.safetensors", "Cannot read absent.csv"),
        ("fit --out route.safetensors", "No records were given"),
        ("fit visits.csv --out route.safetensors --set sampler.chians=2", "unknown setting 'sampler.chians'"),
        ("fit visits.csv --out route.safetensors --device cuda:99", "'cuda:99' is not available"),
        ("fit visits.csv --out route.safetensors --until 2020-01-01", "no stop visits to use"),
        ("fit visits.csv --out route.safetensors --route 9", "has no route 9. It has SIM"),
        ("fit visits.csv --out absent/route.safetensors", "Cannot write absent/route.safetensors"),
        ("fit visits.csv --out visits.csv", "would replace an input"),
        ("forecast visits.csv visits.csv --at 2025-03-07", "not a torchmsvar model"),
        ("forecast route.safetensors visits.csv --at 03/04/2025", "Write it as 2025-01-26"),
        ("forecast route.safetensors visits.csv", "Give either --at"),
        (f"forecast route.safetensors visits.csv --at '{AT}' --samples 999999999", "samples cannot be"),
        (f"forecast route.safetensors visits.csv --at '{AT}' --out a.doc", "format of a.doc is not clear"),
        ("evaluate route.safetensors visits.csv --since 2030-01-01", "no run to score"),
        ("compare few.csv", "needs a day each"),
        ("simulate --stops 1", "at least 1 day and 2 stops"),
    ],
)
def test_bad_input_gets_one_message_and_loses_nothing(line, message, run, visits, tmp_path):
    (tmp_path / "empty.csv").touch()
    visits[:16].to_csv("few.csv", index=False)
    visits[:16].drop(columns="stop_id").to_csv("no-stops.csv", index=False)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    out, err = run(line, status=1)
    assert (out, len(err.split("\n\n[data.columns]")[0].splitlines())) == ("", 1)
    assert message in err
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_bad_usage_exits_with_2(run):
    assert "--out" in run("fit visits.csv", status=2)[1]


def test_inspect_and_refusals_do_not_import_torch(files, tmp_path):
    model, visits = files / "route.safetensors", files / "visits.csv"
    refused = [
        f"fit absent.csv --out {tmp_path}/m",
        f"fit {visits} --out {tmp_path}/m --chains 0",
        f"fit {visits} --out /absent/m",
        f"forecast {model} {visits}",
        f"forecast {model} {visits} --at soon",
        f"forecast {model} {visits} --at 2025-03-07 --out {tmp_path}/x.doc",
        f"evaluate absent {visits}",
        f"report {model} {visits} --set data.max_lod=3 --out {tmp_path}/r.html",
        f"impute {model}",
        f"compare {visits} --until never",
    ]
    lines = [f"inspect {visits}", *refused]
    code = f"from torchmsvar.cli import main, sys; print([main(x.split()) for x in {lines}], 'torch' in sys.modules)"
    out = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert out.endswith(f"{[0] + [1] * len(refused)} False\n")


def test_the_simulated_town_is_written_matched_and_drawn(run, tmp_path):
    run("simulate --town town --days 2")
    _, err = run("visits town/positions-next.csv --gtfs town/gtfs-next.zip --route F --out found.csv --plot match.png")
    assert "shapes that stop short of their trips: 1" in err
    assert pd.read_csv("found.csv").stop_id.value_counts()["fair-0"] == 40
    assert (tmp_path / "match.png").stat().st_size > 10_000


@pytest.mark.slow
def test_the_demo_describes_the_regimes_and_has_the_papers_forecasts_beside_the_defaults(run):
    shown = json.loads(run("demo --json --device cpu")[0])
    assert {"Peak", "Incident"} <= {regime["name"] for regime in shown["regimes"]}
    assert len(shown["paper_forecast"]) == len(shown["forecast"]) > 0
    assert shown["paper_forecast"] != shown["forecast"]
    crps = [
        {(row["target"], row["forecaster"]): row["crps"] for row in shown[name]} for name in ("scores", "paper_scores")
    ]
    assert crps[0]["trip", "model"] < crps[1]["trip", "model"] < crps[1]["trip", "history"]


def test_options_that_would_be_ignored_or_mislabel_a_file_are_refused(files, tmp_path, capsys):
    forecast = (
        f"forecast {files}/route.safetensors {files}/visits.csv --at 2025-03-07T17:30 --json --out {tmp_path}/f.csv"
    )
    assert main(forecast.split()) == main(f"simulate --town {tmp_path}/town --stops 5".split()) == 1
    assert capsys.readouterr().err.count("Error: --") == 2
    assert list(tmp_path.iterdir()) == []
