"""Give a reader damaged input for some minutes, and use what it reads. Prints each traceback and hang, once.

python scripts/fuzz_readers.py gtfs|positions|bodies [--minutes 10] [--seed 0] [--only CASE]

A refusal with a message is a sound outcome. The exit status is 1 if there was any other. It needs the `test` extra.
"""

import argparse
import gzip
import io
import itertools
import json
import logging
import random
import signal
import sys
import tempfile
import time
import traceback
import warnings
from collections import Counter
from collections.abc import Callable
from contextlib import closing, suppress
from pathlib import Path

import pandas as pd
from fastapi.testclient import TestClient
from google.transit import gtfs_realtime_pb2

import torchmsvar
from torchmsvar.core.errors import TorchmsvarError, TorchmsvarWarning
from torchmsvar.io.writing import records
from torchmsvar.service.core import Service
from torchmsvar.service.health import Monitor
from torchmsvar.service.http import make_app
from torchmsvar.service.options import Options
from torchmsvar.service.store.export import Positions, StoredVisits
from torchmsvar.simulation.feeds import zipped
from torchmsvar.simulation.town import simulate_town

_HANG_SECONDS = 30
_CELLS = [
    *("", " ", "0", "-1", "1", "2", "0.001", "1e18", "-1e308", "1e999", "nan", "inf", "9" * 30, "90", "-180", "True"),
    *("00:00:00", "24:00:00", "999:59:59", "12:61:00", "20250230", "00000000", "99991231", "10000101", "2025-03-03"),
    *("9999-12-31T23:59:59Z", "0001-01-01T00:00:00", "2025-03-03T08:00:00+99:00", "1741000000000", "03/04/05"),
    *("é", "\u202e", "\0", '"', "a,b", "a\nb", "=1+1", "%s{0}", "x" * 900, "CANCELED", "ADDED", "DUPLICATED", "50%"),
]
_VALUES = [*_CELLS, None, True, 0, -1, 2**31, 2**63, 10**30, 1e308, -1e-308, 1.5, 253_402_300_800, [], {}, [[1]]]


class Town:
    """Sound input: a timetable, and twenty minutes of its pings and visits."""

    def __init__(self, folder: Path) -> None:
        town = simulate_town(2, "2025-03-03", 0)
        self.folder = folder
        self.at = pd.Timestamp("2025-03-03 07:00", tz="America/Bahia")
        self.tables = {name: table.astype(str).where(table.notna(), "") for name, table in town.editions[0].items()}
        self.pings = town.pings[town.pings.timestamp.between(self.at.timestamp() - 1200, self.at.timestamp())]
        self.visits = town.visits[town.visits.actual_arrival_time.between(self.at - pd.Timedelta("20min"), self.at)]
        self.gtfs = self.write("sound.zip", zipped(self.tables))

    def write(self, name: str, content: bytes) -> Path:
        """A file in its folder."""
        (self.folder / name).write_bytes(content)
        return self.folder / name

    def serve(self, gtfs: Path, use: Callable[[TestClient], object]) -> None:
        """Start a server, send it the pings, `use` it, and read and export all that it then has."""
        with tempfile.TemporaryDirectory(dir=self.folder) as state:
            options = Options(None, Path(state), "records", gtfs, samples=4, token="fuzz")
            with closing(Service(options)) as service:
                client = TestClient(make_app(service, Monitor(service)), headers={"Authorization": "Bearer fuzz"})
                service.take("positions", records(self.pings))
                use(client)
                while service.step():
                    pass
                for path in ("/routes", "/buses", "/shapes", "/metrics", "/trip-updates.pb"):
                    client.get(path).raise_for_status()
                for problem in client.get("/healthz").json()["problems"]:
                    assert "Error" not in problem, problem.partition(". ")[2][:80]
                with service.store.reading() as contents:
                    visits = StoredVisits(contents)
                    visits.add_found()
                    visits.add_sent()
                    list(itertools.chain(visits.parts(), Positions(contents).parts()))


def damaged_table(table: pd.DataFrame, values: list, rng: random.Random) -> pd.DataFrame:
    """With a few of its cells, rows or columns changed."""
    table = table.astype(object).reset_index(drop=True)
    for _ in range(rng.choice([1, 1, 2, 4])):
        if not table.size:
            break
        column, kind = rng.randrange(table.shape[1]), rng.random()
        rows = rng.sample(range(len(table)), rng.choice([1, 1, min(5, len(table)), len(table) // 2, len(table)]))
        if kind < 0.7:
            value = rng.choice(values) if kind < 0.55 else table.iat[rng.randrange(len(table)), column]
            for row in rows:
                table.iat[row, column] = value
        elif kind < 0.77:
            table.iloc[:, column] = rng.sample(table.iloc[:, column].tolist(), len(table))
        elif kind < 0.85:
            table = table.drop(columns=table.columns[column])
        elif kind < 0.93:
            table = table.drop(index=rows).reset_index(drop=True)
        else:
            table = pd.concat([table, table.iloc[rows]], ignore_index=True)
    return table


def damaged_bytes(content: bytes, rng: random.Random) -> bytes:
    """With a few stretches changed, repeated or cut out."""
    for _ in range(rng.choice([1, 2, 8])):
        start = rng.choice([rng.randrange(len(content) + 1), max(0, len(content) - rng.randrange(600))])
        end = start + rng.choice([1, 1, 4, 100])
        new = rng.choice([rng.randbytes(end - start), bytes(end - start), b"", content[start:end] * 2])
        content = content[:start] + new + content[end:]
    return content


def gtfs(town: Town, rng: random.Random) -> None:
    """One damaged timetable."""
    name = rng.choice(list(town.tables))
    if rng.random() < 0.15:
        content = damaged_bytes(zipped(town.tables), rng)
    else:
        content = zipped(town.tables | {name: damaged_table(town.tables[name], _CELLS, rng)})
    path = town.write("gtfs.zip", content)
    timetable = torchmsvar.read_gtfs(path)
    with suppress(TorchmsvarError):
        torchmsvar.visits_from_positions(town.pings, timetable)
    town.serve(path, lambda _: None)


def positions(town: Town, rng: random.Random) -> None:
    """One damaged file of positions, in any format."""
    kind = rng.choice(["csv", "csv", "csv.gz", "parquet", "pb"])
    table = town.pings.astype(str).where(town.pings.notna(), "")
    in_bytes = rng.random() < 0.4
    table = table if in_bytes or kind == "pb" else damaged_table(table, _CELLS, rng)
    if kind == "pb":
        content = _message(town.pings, rng)
    elif kind == "parquet":
        table.to_parquet(buffer := io.BytesIO())
        content = buffer.getvalue()
    else:
        content = table.to_csv(index=False).encode()
        content = gzip.compress(content, mtime=0) if kind == "csv.gz" else content
    path = town.write(f"positions.{kind}", damaged_bytes(content, rng) if in_bytes else content)
    torchmsvar.visits_from_positions(path, town.gtfs)
    if rng.random() < 0.2:
        model = torchmsvar.fit(path, gtfs=town.gtfs, route="2", direction="0")
        model.forecast(path, town.at, gtfs=town.gtfs, samples=4).to_gtfs_realtime()


def _message(pings: pd.DataFrame, rng: random.Random) -> bytes:
    feed = gtfs_realtime_pb2.FeedMessage(header={"gtfs_realtime_version": "2.0"})
    for number, ping in enumerate(pings.fillna({"trip_id": ""}).itertuples()):
        place = {"latitude": ping.latitude, "longitude": ping.longitude}
        vehicle = {"vehicle": {"id": ping.vehicle_id}, "trip": {"trip_id": ping.trip_id}, "position": place}
        feed.entity.add(id=str(number), vehicle=vehicle | {"timestamp": ping.timestamp})
    for entity in rng.sample(list(feed.entity), rng.choice([1, 5, len(feed.entity)])):
        part = rng.choice([entity.vehicle, entity.vehicle.trip, entity.vehicle.position, entity.vehicle.vehicle])
        field = rng.choice(part.DESCRIPTOR.fields).name
        for value in rng.sample([*_VALUES, 2, 3, 5, 2**64 - 1, float("nan")], 10):
            with suppress(TypeError, ValueError, AttributeError):
                setattr(part, field, value)
    return feed.SerializePartialToString()


def bodies(town: Town, rng: random.Random) -> None:
    """Ten damaged requests to one server."""
    starts = town.visits.drop_duplicates("trip_id_performed").rename(
        columns={"actual_arrival_time": "schedule_trip_start"}
    )
    trips = starts.drop(columns=["stop_id", "trip_stop_sequence", "actual_departure_time"])
    sound = {"/positions": town.pings, "/visits": town.visits, "/trips": trips}

    def send(client: TestClient) -> None:
        for path in rng.choices(list(sound), k=10):
            first = rng.randrange(len(sound[path]))
            rows = pd.DataFrame(records(sound[path][first : first + rng.choice([1, 3, 12])]))
            body = json.dumps(damaged_table(rows, _VALUES, rng).to_dict("records")).encode()
            answer = client.post(path, content=damaged_bytes(body, rng) if rng.random() < 0.2 else body)
            assert answer.status_code < 500, answer.text

    town.serve(town.gtfs, send)


class _Raising(logging.Handler):
    """An error that the server survives is a fault too."""

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.ERROR:
            raise AssertionError(record.getMessage()[:100])


class _Hang(BaseException):
    pass


def _hang(*_: object) -> None:
    raise _Hang


def main() -> int:
    """Print what was found, and how many cases were read and refused."""
    targets = {each.__name__: each for each in (gtfs, positions, bodies)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("reader", choices=targets)
    parser.add_argument("--minutes", type=float, default=10)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", type=int, nargs="+", help="repeat these cases")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", TorchmsvarWarning)
    logging.getLogger("torchmsvar").addHandler(_Raising())
    signal.signal(signal.SIGALRM, _hang)
    outcomes: Counter[str] = Counter()
    with tempfile.TemporaryDirectory() as folder:
        town, end = Town(Path(folder)), time.monotonic() + 60 * arguments.minutes
        for case in itertools.takewhile(lambda _: time.monotonic() < end, arguments.only or itertools.count()):
            signal.alarm(_HANG_SECONDS)
            try:
                targets[arguments.reader](town, random.Random(f"{arguments.seed} {case}"))
                outcome = "read"
            except TorchmsvarError:
                outcome = "refused"
            except (Exception, _Hang) as error:
                place = traceback.extract_tb(error.__traceback__)[-1]
                outcome = f"{type(error).__name__} in {place.name}, line {place.lineno}"
                outcome += f": {error}" * isinstance(error, AssertionError)
                if outcome not in outcomes:
                    print(f"Case {case}:\n{traceback.format_exc()}", flush=True)
            signal.alarm(0)
            outcomes[outcome] += 1
    print("\n".join(f"{count:>7,}  {outcome}" for outcome, count in outcomes.most_common()))
    return int(bool(outcomes.keys() - {"read", "refused"}))


if __name__ == "__main__":
    sys.exit(main())
