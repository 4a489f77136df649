"""The first promise. Each `interface*.json` lists what a release offered."""

import dataclasses
import inspect
import json
from pathlib import Path

import pydantic
import pytest

import torchmsvar
from torchmsvar.cli import app

HERE = Path(__file__).parent
REMOVED = {"settings in [sampler]: ffbs"}
"""Each has its upgrade step in CHANGELOG.md."""


def parameters(function):
    """Each parameter's name, after a mark: / if positional only, * if keyword only; and = after it if optional."""
    kinds = inspect.Parameter
    marks = {kinds.POSITIONAL_ONLY: "/", kinds.KEYWORD_ONLY: "*", kinds.VAR_KEYWORD: "**"}
    return [
        marks.get(each.kind, "") + each.name + "=" * (each.default is not each.empty or "VAR" in each.kind.name)
        for each in inspect.signature(function).parameters.values()
    ]


def members(kind):
    ours = [base for base in kind.__mro__ if base.__module__.startswith("torchmsvar")]
    names = {name for base in ours for name in (*vars(base), *vars(base).get("__annotations__", ()))}
    inherited = {*dir(pydantic.BaseModel), "arg_constraints"}
    return sorted(name for name in names - inherited if not name.startswith("_"))


def interface():
    model, visits = torchmsvar.load(HERE / "format-1.safetensors"), HERE / "format-1-visits.csv"
    forecast, found = model.forecast(visits, "2025-03-07 08:31"), torchmsvar.inspect(visits)
    evaluation = torchmsvar.evaluate(model, visits, every_minutes=60, samples=5)
    signatures, names = {}, {}
    public = {
        f"{module.__name__}.{name}": getattr(module, name)
        for module in (torchmsvar, torchmsvar.distributions, torchmsvar.report)
        for name in module.__all__
    }
    returned = {
        "Diagnostics": model.posterior.diagnostics,
        "Inspection": found,
        "Fault": torchmsvar.transit.faults.Fault("", 0, "", ""),
    }
    made_by_us = ("RouteModel", "Forecast", "LiveForecaster", "Posterior", "Config", "Error", "Warning", *returned)
    names["public"] = list(public)
    for name, thing in (public | {name: type(each) for name, each in returned.items()}).items():
        if callable(thing) and not name.endswith(made_by_us):
            signatures[name] = parameters(thing)
        if inspect.isclass(thing):
            names[name] = members(thing)
            methods = {member: getattr(thing, member, None) for member in names[name]}
            signatures |= {
                f"{name}.{member}": parameters(each) for member, each in methods.items() if inspect.isroutine(each)
            }
    for name, each in {"model": model, "forecast": forecast, "dataset": model.dataset(visits)}.items():
        names[f"attributes of a {name}"] = [key for key in dir(each) if not key.startswith("_")]
    frames = {
        **{
            name: getattr(forecast, name)()
            for name in ("to_frame", "samples_frame", "bunching_probability", "regime_probabilities")
        },
        **{field.name: getattr(found, field.name) for field in dataclasses.fields(found)},
        "stale": forecast.stale,
        "travel_time": forecast.travel_time(1, 5),
        "arrival_probability": forecast.arrival_probability(5, "2025-03-07 09:00"),
        "crowding_probability": forecast.crowding_probability(30),
        "cases": evaluation.cases,
        "table": evaluation.table("hour"),
        "impute": torchmsvar.impute(model, visits, samples=10),
        "read_visits": torchmsvar.read_visits(visits),
        "simulate": torchmsvar.simulate(days=1, stops=3),
        "simulate rides": torchmsvar.simulate(days=1, stops=3, rides=True),
    }
    names |= {f"columns of {name}": list(frame.columns) for name, frame in frames.items()}
    names |= {f"settings in [{table}]": list(keys) for table, keys in torchmsvar.Config().model_dump().items()}
    for command in (name for name in app if not name.startswith("-")):
        arguments = app[command].assemble_argument_collection(default_parameter=app.default_parameter)
        names[f"flags of {command}"] = sorted({flag for each in arguments for flag in each.names if flag != "*"})
    return {"signatures": signatures, "names": names}


def breaks(released, now):
    lost = [
        f"{where}: {name}"
        for where, names in released["names"].items()
        for name in names
        if name not in now["names"].get(where, ())
    ]
    for name, old in released["signatures"].items():
        new = now["signatures"].get(name, ["gone"])
        kept = [each for each in new if each in old or not each.endswith("=")]
        by_position = [each for each in old if not each.startswith("*")]
        if kept != old or new[: len(by_position)] != by_position:
            lost.append(f"{name}({', '.join(old)}) is now ({', '.join(new)})")
    return lost


def test_nothing_that_was_released_is_gone():
    now = interface()
    gone = {lost for path in HERE.glob("interface*.json") for lost in breaks(json.loads(path.read_text()), now)}
    assert gone == REMOVED


@pytest.mark.parametrize(
    ("now", "broken"),
    [
        (["a", "b=", "c=", "*d="], False),
        (["a", "c=", "b="], True),
        (["a"], True),
        (["a", "b=", "*c"], True),
        (["a", "b"], True),
    ],
)
def test_a_signature_may_only_gain_optional_parameters_at_its_end(now, broken):
    assert bool(breaks({"names": {}, "signatures": {"f": ["a", "b="]}}, {"signatures": {"f": now}})) == broken
