import shutil

import pandas as pd
import pytest
from selenium import webdriver
from selenium.webdriver.common.by import By
from selenium.webdriver.common.keys import Keys

from tests.service.support import eventually, rows_of
from torchmsvar.io.writing import records
from torchmsvar.simulation.feeds import zipped

PHONE, DESK = 375, 1200


class Page:
    def __init__(self, browser):
        self.browser = browser
        self.value = lambda expression: browser.execute_script(f"return {expression}")

    def open(self, address, width):
        self.width = width
        metrics = {"width": width, "height": 700, "deviceScaleFactor": 1, "mobile": width == PHONE}
        self.browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)
        self.browser.get(str(address))

    def shows(self, text):
        eventually(lambda: text in self.value("document.body.innerText"))
        assert self.value("document.documentElement.scrollWidth") <= self.width

    def texts(self, selector):
        return self.value(f"[...document.querySelectorAll('{selector}')].map((each) => each.textContent)")

    def follow(self, text):
        """By keyboard."""
        for _ in range(30):
            webdriver.ActionChains(self.browser).send_keys(Keys.TAB).perform()
            if text in self.value("document.activeElement.textContent"):
                return webdriver.ActionChains(self.browser).send_keys(Keys.ENTER).perform()
        raise AssertionError(f"The keyboard does not reach {text}.")


@pytest.fixture
def page():
    if not (driver := shutil.which("chromedriver")):
        pytest.skip("needs Debian's chromium and chromium-driver")
    options = webdriver.ChromeOptions()
    for flag in ("--headless", "--no-sandbox", "--disable-dev-shm-usage", "--disable-background-networking"):
        options.add_argument(flag)
    options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as browser:
        yield Page(browser)
        assert [entry for entry in browser.get_log("browser") if entry["level"] == "SEVERE"] == []


def test_the_page_updates_itself_and_works_on_a_phone_by_keyboard(start, page, day):
    _, client = start()
    page.open(client.base_url, PHONE)
    page.shows("No data yet")
    client.post("/visits", json=rows_of(day, "B"))
    page.shows("Live")
    page.follow("B to")
    page.shows("Route B")
    assert len(page.texts(".fan")) == client.get("/route?route_id=B").json()["buses"]
    page.follow("S08")
    eventually(lambda: page.texts(".countdown"))
    assert page.texts("h1") == ["<b>S08"]
    assert page.texts("main b") == []


@pytest.mark.slow
@pytest.mark.parametrize("width", [PHONE, DESK])
def test_a_dispatcher_finds_a_bus_and_sees_it_on_the_diagram_and_the_map(start, page, town, tmp_path, width):
    trips = town.old.tables["trips"].replace({"trip_headsign": {"Summit": "<b>Summit"}})
    (gtfs := tmp_path / "gtfs.zip").write_bytes(zipped(town.old.tables | {"trips": trips}))
    _, client = start("--gtfs", gtfs)
    for clock in ("09:00", "09:05", "09:10"):
        pings = town.old.pings_before(town.old.at(clock), minutes=30)
        client.post("/positions", json=records(pings.assign(vehicle_label="No. " + pings.vehicle_id)))
        newest = pd.Timestamp(pings.timestamp.max(), unit="s", tz="UTC")
        eventually(lambda newest=newest: pd.Timestamp(client.get("/healthz").json()["now"]) == newest)
    buses = client.get("/buses").json()
    bus = next(each for each in buses if each["headsign"] == "<b>Summit")

    page.open(client.base_url, width)
    page.shows(f"{len(buses)} buses on a trip")
    page.shows("The timetable runs out on 2025-03-06")
    page.browser.find_element(By.ID, "search").send_keys(bus["vehicle_id"])
    page.shows(f"Search: {bus['vehicle_id']}")
    page.follow(bus["vehicle_label"])
    page.shows("Route 2 to <b>Summit")
    page.shows("Planned trips")
    assert page.texts("mark") == [bus["vehicle_label"]]
    assert {"Timing", "Gap ahead", "Last heard"} <= set(page.texts("th"))
    route = client.get("/route?route_id=2-spring&direction_id=0").json()
    assert len(page.texts(".label")) == route["buses"] + route["planned"]
    assert page.texts(".label:not(.plan)") == [each["vehicle_label"] for each in route["forecasts"] if each["started"]]
    assert page.texts("main b") == []

    page.browser.find_element(By.LINK_TEXT, "Map").click()
    page.shows("Choose one")
    assert sorted(page.texts(".bus text")) == sorted(each["route_name"] for each in buses)
    roads = "document.querySelector('.roads').getBoundingClientRect().width"
    whole = page.value(roads)
    assert width / 2 < whole < width
    page.follow("+")
    assert page.value(roads) == pytest.approx(2 * whole, rel=0.02)

    page.browser.find_element(By.LINK_TEXT, "Accuracy").click()
    page.shows("0\N{EN DASH}3 min")
    page.shows("Nightly refit")
