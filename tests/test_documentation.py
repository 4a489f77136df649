"""The examples in the README and the docs run as written."""

import pkgutil
import re
import runpy
import shlex
from pathlib import Path

import pytest

import torchmsvar
from torchmsvar.cli import app
from torchmsvar.core.faults import Kind
from torchmsvar.core.limits import LIMITS

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.parametrize(
    "page", [pytest.param(p, id=p.name, marks=[pytest.mark.slow] * ("tutorial-r" in p.name)) for p in PAGES]
)
def test_a_pages_code_runs_its_commands_parse_and_its_links_lead_somewhere(page, files, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "route.safetensors").write_bytes((files / "route.safetensors").read_bytes())
    (tmp_path / "stop_visits.csv").write_bytes((files / "visits.csv").read_bytes())
    exec("\n".join(blocks(page, "python")), {})
    for text in blocks(page, "toml"):
        (tmp_path / "settings.toml").write_text(text)
        assert torchmsvar.Config.load("settings.toml") != torchmsvar.Config()
    for line in "\n".join(blocks(page, "sh")).replace("\\\n", " ").splitlines():
        if found := re.search(r"(?:^|\s)torchmsvar ([a-z]+[^<>|#]*)", line):
            app.parse_args(shlex.split(found[1]), exit_on_error=False)
    for link, heading in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / link if link else page
        assert target.exists(), link
        assert not heading or heading in headings(target), f"{link}#{heading}"


def test_every_setting_fault_limit_and_public_name_is_documented():
    text = "\n".join(page.read_text() for page in PAGES if page.name != "reference.md")
    settings = [f"`{name}`" for table in torchmsvar.Config().model_dump().values() for name in table]
    figures = [*(kind.value[0] for kind in Kind), *LIMITS, *torchmsvar.report.__all__]
    assert [name for name in [*settings, *figures, *torchmsvar.__all__] if name not in text] == []


def test_the_reference_is_that_of_todays_docstrings():
    written = runpy.run_path(str(ROOT / "scripts" / "write_reference.py"))["reference"]()
    assert (ROOT / "docs" / "reference.md").read_text() == written, "Run python scripts/write_reference.py."
    for module in (torchmsvar, torchmsvar.distributions, torchmsvar.report):
        assert [name for name in module.__all__ if not re.search(rf"\n#+ (torchmsvar.)?{name}\n", written)] == []


def test_the_map_of_the_paper_has_every_equation_and_names_code_that_is_there():
    text = (ROOT / "docs" / "paper.md").read_text()
    for name in re.findall(r"`([\w.]*\w)`", text):
        pkgutil.resolve_name(f"torchmsvar.{name}")
    cells = " ".join(re.findall(r"^\| ([^|]*)\|", text, re.MULTILINE))
    spans = re.findall(r"(?<!Algorithm )\b(\d+)(?: to (\d+))?", cells)
    assert {n for first, last in spans for n in range(int(first), int(last or first) + 1)} == set(range(1, 39))


def headings(page):
    titles = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles}


def example(name):
    return runpy.run_path(str(ROOT / "docs" / "examples" / f"{name}.py"))["main"]()


@pytest.mark.slow
def test_a_network_trained_through_log_prob_improves_held_out_days():
    before, after = example("neural_covariates")
    assert after > before + 0.1


@pytest.mark.slow
def test_a_network_that_supplies_a_routes_covariate_lowers_the_held_out_loss():
    without, supplied = example("route_covariates")
    assert supplied < without - 0.1


@pytest.mark.slow
def test_forecast_features_help_another_model():
    without, with_features = example("features_for_another_model")
    assert with_features < 0.8 * without


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Unknown pytest.mark.smoke")  # Of statsmodels' own tests, which hold the data.
def test_the_published_fits_are_reproduced_and_regimes_beat_a_plain_var():
    returns, share, filardo, all_switching, scores = example("published_fits").values()
    for table in (returns, all_switching):
        assert ((table["mean"] - table.iloc[:, 0]).abs() < table["sd"]).all()
    assert 0.2 < share < 0.8
    assert (filardo["ours"] - filardo["published"]).abs().max() < 0.005
    assert scores["regimes chosen"] > scores["plain VAR, from statsmodels"] + 0.4


@pytest.mark.slow
def test_a_machines_hidden_modes_are_found():
    assert example("machine_modes") > 0.9


def test_the_architecture_names_files_and_calls_that_are_there():
    text = (ROOT / "docs" / "architecture.md").read_text()
    paths = [path.as_posix() for folder in ("torchmsvar", "tests", "scripts") for path in (ROOT / folder).rglob("*.py")]
    assert [
        name for name in re.findall(r"`([\w/]+\.py)`", text) if not any(p.endswith(f"/{name}") for p in paths)
    ] == []
    rows = re.findall(r"^\|(?: \d \|)? `([\w.]+)` \| `([\w/]+)\.py`", text, re.MULTILINE)
    assert len(rows) > 20
    for call, module in rows:
        pkgutil.resolve_name(f"torchmsvar.{module.replace('/', '.')}:{call}")


def test_no_two_classes_have_one_name():
    sources = (path.read_text() for path in (ROOT / "torchmsvar").rglob("*.py"))
    names = [name for source in sources for name in re.findall(r"^class _?(\w+)", source, re.MULTILINE)]
    assert sorted({name for name in names if names.count(name) > 1}) == []
