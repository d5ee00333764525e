import pytest

from revmax_spark.model.advertisers import Advertiser
from revmax_spark.model.figures import QuoteRow
from revmax_spark.report.page import render_report
from revmax_spark.report.quote_page import render_quote
from revmax_spark.report.shell import notebook_html
from tests.report.report_runs import DATED, MID_CAMPAIGN, RIVAL, alerts_of, run_of
from tests.tools import program

pytestmark = pytest.mark.slow

PHONE, LAPTOP = (360, 740), (1280, 720)
MARKUP = "<script>document.title='ran'</script><img src=x.png>\"'&amp;"


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    chromium = program("chromium")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=chromium, args=["--disable-gpu", "--disable-quic"])


@pytest.fixture
def show(browser, tmp_path):
    """Open HTML from a file, and fail the test if it asks for anything else or logs an error."""
    page, file, requests, errors = browser.new_page(), tmp_path / "report.html", [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("console", lambda message: errors.append(message.text))

    def opened(text, size=LAPTOP):
        file.write_text(text, encoding="utf-8")
        page.set_viewport_size({"width": size[0], "height": size[1]})
        page.goto(file.as_uri())
        return page

    yield opened
    page.close()
    assert (requests, errors) == ([file.as_uri()], [])


@pytest.mark.parametrize("size", [PHONE, (880, 720), LAPTOP])
@pytest.mark.parametrize(("advertisers", "more"), [(1, {}), (200, {}), (2, MID_CAMPAIGN | DATED | RIVAL)])
def test_the_headline_is_on_the_first_screen_and_nothing_scrolls_sideways(show, advertisers, more, size):
    names = [f"{number}{'W' * 70}" for number in range(advertisers)]
    page = show(render_report(*run_of(names, 200_000 // advertisers, "{:064}".format, **more)), size)
    headline = page.locator(".lead" if more else "#certificate").bounding_box()
    assert page.locator("#actions").bounding_box()["y"] < headline["y"] <= size[1] - headline["height"]
    page.evaluate("document.querySelectorAll('details').forEach(details => details.open = true)")
    assert page.locator(".advertiser polyline").count() == advertisers
    assert page.evaluate("document.documentElement.scrollWidth") <= size[0]


@pytest.mark.parametrize("size", [PHONE, (880, 720)])
def test_a_large_figure_is_never_broken_over_lines(show, size):
    summary, allocation = run_of(["tea"], 5)
    page = show(render_report(summary | {"revenue": 1.2e10, "incentives": 3.4e9}, allocation), size)
    assert len({figure.bounding_box()["height"] for figure in page.locator(".figure").all()}) == 1
    assert page.evaluate("document.documentElement.scrollWidth") <= size[0]


def test_an_advertiser_opens_with_a_click(show):
    last = show(render_report(*run_of("abcde", 20))).locator(".advertiser").last
    assert not last.locator(".why").is_visible()
    last.locator("summary").click()
    assert last.locator(".why").is_visible()


def test_falling_short_is_as_red_as_overspending_and_the_rest_is_folded_away(show):
    summary, allocation = run_of(["short", "over", "fine", "done"], 3, **MID_CAMPAIGN, **DATED, budget=1000)
    summary["advertisers"][1]["budget"] = 150
    summary["advertisers"][3] |= {"state": "ended", "ended": True}
    summary["alerts"] = alerts_of(["Too few creators are free."], "under-delivery", "short")
    page = show(render_report(summary, allocation))
    over, short, fine = page.locator(".row .badge").evaluate_all("all => all.map(b => getComputedStyle(b).color)")
    assert over == short == "rgb(176, 31, 36)" != fine
    visible = page.locator("body").inner_text()
    assert visible.index("Too few creators are free.") < visible.index("Offers to send") < visible.index("Still free")
    assert not any(words in visible for words in ("done", "RR set", "2 min 15 s"))
    page.locator("#ended summary").click()
    assert "done" in page.locator("body").inner_text()


def test_markup_in_names_stays_text(show):
    summary, allocation = run_of([MARKUP], 1, lambda _: MARKUP, **MID_CAMPAIGN, **RIVAL | {"rival_group": MARKUP})
    summary |= {"alerts": alerts_of([MARKUP]), "notes": [MARKUP]}
    summary |= {key: {"label": MARKUP} for key in ("understood", "settings", "inputs", "versions")}
    page = show(render_report(summary, allocation))
    assert page.locator("script, img").count() == 0
    assert page.locator("body").text_content().count(MARKUP) == 12


def test_in_a_notebook_the_styles_stay_inside(show):
    page = show("<meta charset=utf-8><h1>Notebook</h1>" + notebook_html(render_report(*run_of([MARKUP], 5))))
    assert page.evaluate("getComputedStyle(document.querySelector('h1')).fontSize") == "32px"
    assert page.frame_locator("iframe").locator(".name").inner_text() == MARKUP


@pytest.mark.parametrize("size", [PHONE, LAPTOP])
def test_a_quote_fits_the_screen_and_keeps_the_booked_clients_loss_to_itself(show, size):
    bought = {1e5: 5e4, 2e5: 1e5, 4e5: 1.1e5}
    ladder = [QuoteRow(MARKUP, b, n, n / 2, 2 * n, n, 0.9 * n, b - n, 1234, 777) for b, n in bought.items()]
    page = show(render_quote(Advertiser(MARKUP, 2e5, 1), ladder, 0.2), size)
    text = page.locator("body").text_content()
    assert (MARKUP in text, "Beyond a budget of 200,000" in text, "777" in text) == (True, True, False)
    assert (page.locator("script, img").count(), page.locator("polyline").is_visible()) == (0, True)
    assert page.evaluate("document.documentElement.scrollWidth") <= size[0]
