import shutil

import pytest
from selenium import webdriver
from selenium.webdriver.common.keys import Keys

from tests.service.support import eventually, rows_of


@pytest.fixture
def browser():
    if not (driver := shutil.which("chromedriver")):
        pytest.skip("needs Debian's chromium and chromium-driver")
    options = webdriver.ChromeOptions()
    for flag in ("--headless", "--no-sandbox", "--disable-dev-shm-usage", "--disable-background-networking"):
        options.add_argument(flag)
    options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as browser:
        browser.execute_cdp_cmd(
            "Emulation.setDeviceMetricsOverride", {"width": 375, "height": 700, "deviceScaleFactor": 1, "mobile": True}
        )
        yield browser


def test_the_page_updates_itself_and_works_on_a_phone_by_keyboard(browser, start, day):
    _, client = start()
    value = browser.execute_script

    def shows(text):
        eventually(lambda: text in value("return document.body.innerText"))
        assert value("return document.documentElement.scrollWidth") <= 375

    def follow(text):
        for _ in range(20):
            webdriver.ActionChains(browser).send_keys(Keys.TAB).perform()
            if text in value("return document.activeElement.textContent"):
                return webdriver.ActionChains(browser).send_keys(Keys.ENTER).perform()
        raise AssertionError(f"The keyboard does not reach {text}.")

    browser.get(str(client.base_url))
    shows("No data yet")
    client.post("/visits", json=rows_of(day, "B"))
    shows("Live")
    follow("B")
    shows("Next stop")
    assert value("return document.querySelectorAll('.fan').length") == client.get("/route?route_id=B").json()["buses"]
    follow("S08")
    shows("Comes in")
    assert value("return document.querySelector('h1').textContent") == "<b>S08"
    assert value("return document.querySelectorAll('main b').length") == 0
    assert [entry for entry in browser.get_log("browser") if entry["level"] == "SEVERE"] == []
