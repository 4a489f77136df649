"""No command replaces an input, or a file of another kind than it writes."""

import json
import os
import shlex
import shutil
from pathlib import Path

import pandas as pd
import pytest

import torchmsvar
from tests.support import AT
from torchmsvar.cli import app, main, outputs
from torchmsvar.core.files import write_atomically
from torchmsvar.simulation.feeds import zipped

SHORT = "--states 1 --chains 1 --warmup 2 --draws 8 --device cpu"
FORECAST = f"forecast route.safetensors visits.csv --at '{AT}' --samples 8"
EVALUATE = "evaluate route.safetensors visits.csv --since 2025-03-07 --every-minutes 300 --samples 8"
TABLES = "a.csv", "a.csv.gz", "a.parquet", "a.json", "a.txt"


@pytest.fixture
def run(capsys, files, feeds, tmp_path, monkeypatch):
    """Gives what a command said. Its folder holds a model, visits, positions and a timetable."""
    shutil.copytree(files, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    Path("gtfs.zip").write_bytes(zipped(feeds.gtfs))
    feeds.pings[:200].to_csv("positions.csv", index=False)
    pd.read_csv("visits.csv")[:40].to_csv("few.csv", index=False)

    def command(line, status=0):
        returned, err = main(shlex.split(line)), capsys.readouterr().err
        assert returned == status, err
        return err

    return command


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


WRITERS = [
    (f"{FORECAST} --out", outputs.FORECAST, TABLES),
    ("forecast route.safetensors visits.csv --at 2025-03-07 --out", outputs.FORECAST, TABLES),
    (f"{FORECAST} --timezone UTC --out", outputs.TRIP_UPDATES, ["a.pb"]),
    (f"{FORECAST} --plot", outputs.FIGURE, ["a.png", "a.svg", "a.pdf"]),
    (f"{EVALUATE} --out", outputs.SCORES, ["a.csv"]),
    (f"{EVALUATE} --eta --out", outputs.SCORES, ["a.json"]),
    ("impute route.safetensors few.csv --out", outputs.FILLED, ["a.csv"]),
    ("visits positions.csv --gtfs gtfs.zip --out", outputs.FOUND_VISITS, ["a.parquet"]),
    ("simulate --days 1 --stops 3 --out", outputs.SIMULATED, TABLES),
    ("simulate --days 1 --stops 3 --rides --out", outputs.SIMULATED, ["a.csv"]),
    ("fit --gtfs gtfs.zip --out", outputs.MODEL, ["a.safetensors"]),
]


@pytest.mark.slow
@pytest.mark.parametrize(("line", "kind", "names"), WRITERS)
def test_a_command_replaces_what_it_wrote_and_no_other_kind_of_command_would(line, kind, names, run):
    others = [each for each in vars(outputs).values() if isinstance(each, outputs.FileKind) and each is not kind]
    for name in names:
        run(f"{line} {name}")
        outputs.check_output(Path(name), kind)
        for other in others if Path(name).stat().st_size > 10 else ():
            with pytest.raises(torchmsvar.InputError, match="there already"):
                outputs.check_output(Path(name), other)
    run(f"{line} {names[0]}")


@pytest.mark.parametrize(
    "command", [name for name in app if not name.startswith("-") and name not in ("inspect", "serve")]
)
def test_every_command_that_writes_leaves_a_users_file_of_the_same_name(command, run):
    lines = {
        "demo": "--out own",
        "visits": "positions.csv --gtfs gtfs.zip --out own/stop_visits.csv",
        "fit": "visits.csv --out own/stop_visits.csv",
        "forecast": f"route.safetensors visits.csv --at '{AT}' --out own/stop_visits.csv",
        "export": "state --out own/stop_visits.csv",
        "backup": "state --out own",
        "compare": "visits.csv --out own/stop_visits.csv",
        "simulate": "--out own/stop_visits.csv",
    }
    os.mkdir("own")
    pd.read_csv("few.csv").assign(vehicle_id=1204, route_id=7).to_csv("own/stop_visits.csv", index=False)
    before = contents()
    assert "there already" in run(
        f"{command} {lines.get(command, 'route.safetensors visits.csv --out own/stop_visits.csv')}", 1
    )
    assert contents() == before


@pytest.mark.slow
@pytest.mark.parametrize("flag", ["--stops 3 --feeds", "--town"])
def test_simulated_feeds_replace_simulated_ones_and_not_an_agencys(flag, run, feeds):
    for _ in range(2):
        run(f"simulate --days 2 {flag} city")
    agency = feeds.gtfs | {"agency": feeds.gtfs["agency"].assign(agency_name="Metro")}
    pings = pd.read_csv("city/positions.csv").assign(vehicle_id=1204).to_csv(index=False).encode()
    for name, content in (("positions.csv", pings), ("gtfs.zip", zipped(agency))):
        Path("city", name).write_bytes(content)
        before = contents()
        assert name in run(f"simulate --days 2 {flag} city", 1)
        assert contents() == before


def test_an_input_is_known_under_any_name_and_within_a_folder(run):
    os.mkdir("days")
    run("impute route.safetensors few.csv --out days/filled.csv")
    os.link("days/filled.csv", "hard.csv")
    os.symlink("days", "link")
    before = contents()
    for data, out in (("days", "days/filled.csv"), ("link/filled.csv", "days/filled.csv"), ("days", "hard.csv")):
        assert "would replace an input" in run(f"impute route.safetensors {data} --out {out}", 1)
    assert contents() == before
    for _ in range(2):
        run("fit --gtfs gtfs.zip --out days/route.safetensors")


def test_a_model_that_is_cut_short_can_be_fitted_again_and_a_posterior_is_no_model(run, model):
    model.posterior.save("posterior.safetensors")
    assert "not a model" in run("fit --gtfs gtfs.zip --out posterior.safetensors", 1)
    Path("route.safetensors").write_bytes(Path("route.safetensors").read_bytes()[:-100])
    run("fit --gtfs gtfs.zip --out route.safetensors")


def test_a_fit_that_samples_nothing_leaves_another_fits_checkpoint(run):
    run(f"fit visits.csv --until 2025-03-04 {SHORT} --out new.safetensors --keep-checkpoint")
    before = sorted(os.listdir("new.safetensors.checkpoint"))
    run("fit --gtfs gtfs.zip --out new.safetensors")
    assert sorted(os.listdir("new.safetensors.checkpoint")) == before


def test_a_network_skips_only_what_these_records_and_settings_made(run, capsys, monkeypatch):
    monkeypatch.setattr("torch.get_num_threads", lambda: 1)

    def status(words):
        main(shlex.split(f"fit {words} --all-routes --out models --json {SHORT}"))
        return json.loads(capsys.readouterr().out)[0]["status"]

    base = "visits.csv --until 2025-03-04"
    changed = pd.read_csv("visits.csv")
    changed.loc[3, "departure_load"] += 1
    changed.to_csv("changed.csv", index=False)
    shutil.copy("visits.csv", "copy.csv")
    steps = {
        base: "fitted",
        base.replace("visits", "copy"): "skipped",
        base.replace("visits", "changed"): "fitted",
        f"{base.replace('visits', 'changed')} --set data.max_load=99": "fitted",
        f"{base.replace('visits', 'changed')} --set data.max_load=99 --seed 1": "fitted",
        "--gtfs gtfs.zip": "kept",
    }
    assert {words: status(words) for words in steps} == steps


def test_only_a_dead_writers_partial_file_is_cleared(tmp_path):
    names = [f".a.csv.{each}.partial" for each in (os.getppid(), "mine", 9_999_999)]
    for name in names:
        (tmp_path / name).touch()
    write_atomically(tmp_path / "a.csv", b"1")
    assert set(os.listdir(tmp_path)) == {"a.csv", *names[:2]}
