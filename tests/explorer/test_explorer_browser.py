"""The explorer and the report in Chromium. The model is SIS, for which R0 = beta*N/gamma."""

import csv
import math

import pytest

import pulsevax as pv

HOSTILE = "</title></textarea><img src=x onerror=alert(1)><a href='x'>{{7*7}}</a>"
WATCH = """() => {
  window.shown = [];
  const panel = document.getElementById("verdict");
  const note = () => shown.push([panel.dataset.state, document.getElementById("R0").textContent]);
  new MutationObserver(note).observe(panel, { attributes: true, childList: true, subtree: true });
}"""


@pytest.fixture(scope="module")
def opened(browser, explorer):
    page, faults = browser.new_page(viewport={"width": 1300, "height": 900}), []
    page.set_default_timeout(100_000)
    page.on("pageerror", faults.append)
    page.on("dialog", faults.append)
    page.on("request", lambda r: r.url.startswith((explorer.url, "blob:", "data:")) or faults.append(r.url))
    page.goto(explorer.url)
    return page, faults


@pytest.fixture
def page(opened, explorer):
    page, faults = opened
    settle(page)
    if page.input_value("#text") != explorer.model.text:
        edit(page, explorer.model.text)
    if page.is_enabled("#reset"):
        page.click("#reset")
    settle(page)
    yield page
    assert not faults


def settle(page):
    page.locator("[data-state=waiting], [data-state=provisional]").first.wait_for(state="detached")


def edit(page, text):
    page.click("#show-text")
    page.fill("#text", text)
    page.click("#show-sliders")


def box(page, name):
    return page.locator(f".slider[data-name={name}] [type=number]")


def test_only_the_answer_for_the_last_move_is_final(page):
    assert page.inner_text("#headline") == "The infection persists."
    assert "Below 1 (now 3)" in page.inner_text("#advice")
    page.evaluate(WATCH)
    page.locator("[data-name=beta] [type=range]").evaluate(
        "range => [180, 120, 25].forEach(notch => { range.value = notch; range.dispatchEvent(new Event('input')) })"
    )
    settle(page)
    shown = page.evaluate("shown")
    assert ["provisional", "≈0.5"] in shown
    assert {R0 for state, R0 in shown if state == "final"} == {"0.5"}
    assert page.inner_text("#headline") == "The infection dies out."
    curves = {trace["name"]: trace for trace in page.evaluate("document.getElementById('run-plot').data")}
    end = curves["I"]["x"][-1]
    assert curves["I"]["y"][-1] == pytest.approx(1 / (11 * math.exp(end / 2) - 1), rel=1e-4)  # the logistic solution
    assert curves["pulse"]["x"][:4] == [2, 2, None, 4]


def test_the_map_is_right_and_a_click_chooses_a_plan(page):
    box(page, "N").fill("2")
    box(page, "N").press("Enter")
    settle(page)
    x, y, R0 = page.evaluate("['x', 'y', 'customdata'].map(key => document.getElementById('map-plot').data[0][key])")
    assert R0[-1] == pytest.approx([2 * beta / y[-1] for beta in x], rel=1e-5)
    area = page.locator("#map-plot .nsewdrag").bounding_box()
    point = area["x"] + area["width"] / 4, area["y"] + area["height"] / 4
    page.mouse.click(*point)
    settle(page)
    assert [float(box(page, name).input_value()) for name in ("beta", "gamma")] == pytest.approx([1, 4], abs=0.03)
    dot = page.locator("#here").bounding_box()
    assert (dot["x"] + dot["width"] / 2, dot["y"] + dot["height"] / 2) == pytest.approx(point, abs=2)
    assert page.inner_text("#headline") == "The infection dies out."


def test_downloads_hold_the_sliders_values(page, explorer):
    def download(what):
        with page.expect_download() as coming:
            page.click(f"#save-{what}")
        return coming.value.path().read_bytes()

    box(page, "beta").fill("2")
    box(page, "beta").press("Enter")
    settle(page)
    assert download("model").decode() == explorer.model.text.replace("beta = 3", "beta = 2")
    assert float([*csv.DictReader(download("data").decode().splitlines())][-1]["I"]) == pytest.approx(0.5, rel=1e-6)
    assert download("run").startswith(b"\x89PNG")
    assert download("map").startswith(b"\x89PNG")


def test_an_error_is_marked_and_hostile_text_stays_text(page, explorer):
    text = explorer.model.text.replace("SIS", HOSTILE).replace("contact rate", "<a href=x>a</a>")
    edit(page, text.replace("gamma*I", f"gama*I  # {HOSTILE}"))
    settle(page)
    assert "Line 10" in page.inner_text("#error")
    assert page.text_content("#backdrop mark") == "gama"
    assert page.inner_text("#headline") == "There is no verdict."
    edit(page, text)
    settle(page)
    assert page.is_hidden("#error")
    assert page.inner_text("#title") == HOSTILE
    assert page.text_content("#map-plot .xtitle") == "beta, <a href=x>a</a>"
    assert page.locator("body img, body a").count() == 0


def test_it_recovers_from_a_model_that_runs_too_long(page, explorer):
    with page.expect_request("**/api/quick"):
        edit(page, explorer.model.text + "state x = 1, y = 0\nx' = 1e5*y\ny' = -1e5*x\n")
    page.wait_for_timeout(300)
    assert page.get_attribute("#run", "data-state") != "final"
    edit(page, explorer.model.text.replace("beta = 3", "beta = 4"))
    settle(page)
    assert page.inner_text("#R0") == "4"
    assert page.get_attribute("#run", "data-state") == "final"


def test_the_explorer_fits_a_phone(page):
    page.set_viewport_size({"width": 360, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") == 360
    page.set_viewport_size({"width": 1300, "height": 900})


def test_the_report_needs_no_network_fits_a_phone_and_prints(browser, explorer, tmp_path):
    pv.report(pv.parse(explorer.model.text.replace("SIS", HOSTILE)), tmp_path / "report.html")
    page, asked = browser.new_page(viewport={"width": 360, "height": 700}), []
    page.on("request", lambda request: asked.append(request.url))
    page.goto((tmp_path / "report.html").as_uri())
    assert len([url for url in asked if not url.startswith("data:")]) == 1
    assert page.inner_text("h1") == HOSTILE
    assert page.evaluate("document.documentElement.scrollWidth") == 360
    assert page.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True, True]
    assert page.pdf().startswith(b"%PDF")


def test_a_calendar_replaces_the_map_and_going_back_restores_it(page, explorer):
    calendar = "time in years from 2020-01-01\nstate V = 0\npulse sia at 2021-01-01:\n    S -> V: 0.9*S\n"
    edit(page, explorer.model.text + calendar)
    settle(page)
    assert page.inner_text("#headline").startswith("Protection lapses on 2021-")
    assert "the campaigns avert" in page.inner_text("#averted")
    assert page.input_value("#until") == "2032-01-01"
    assert [page.is_visible(f"#{name}") for name in ("scenarios", "protection", "map")] == [True, True, False]
    edit(page, explorer.model.text)
    settle(page)
    assert [page.is_visible(f"#{name}") for name in ("scenarios", "protection", "map")] == [False, False, True]
    assert (page.inner_text("#R0"), page.get_attribute("#map", "data-state")) == ("3", "final")
