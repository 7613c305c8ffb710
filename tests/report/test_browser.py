"""The report in Chromium, under a real mouse, finger and keyboard."""

import re
import shutil
import warnings
from collections import Counter
from urllib.parse import urlencode

import numpy as np
import pandas as pd
import pytest

import jaxad
from tests.plant import FAULT, NAMES, faulty, readings
from tests.report.pages import MARKUP, Page

playwright = pytest.importorskip("playwright.sync_api", reason="needs the dev extra's Playwright")
pytestmark = pytest.mark.xdist_group("browser")

BROKEN = 'img, b, [d*="NaN"], [d*="Infinity"], [x="NaN"], [cy="NaN"]'
OVERVIEW, CLOSE_UP, CHANNEL = "#overview", "#detail .chart", "#channels .chart"
READING = re.compile(r"(.+): (\S+), expected (within )?(\S+) to (\S+)")
# A chart's plot starts after its value axis, and ends just short of its edge.
LEFT, RIGHT = 52, 2


class Tab:
    """A window in which no script may fail and nothing may overflow."""

    def __init__(self, browser, width, **device):
        self.page = browser.new_page(viewport={"width": width, "height": 900}, **device)
        self.page.set_default_timeout(300_000)
        self.width, self.errors, self.visits = width, [], 0
        self.page.on("pageerror", lambda error: self.errors.append(error))

    def __getattr__(self, name):
        return getattr(self.page, name)

    def open(self, page, **address):
        self.visit(f"{page.path.as_uri()}#{urlencode(address)}")

    def visit(self, url):
        """Loaded anew, which a browser does not do when only the part after "#" changes."""
        self.check()
        self.visits += 1
        self.goto(re.sub(r"(\?\d+)?#", f"?{self.visits}#", url, count=1))
        self.wait_for_selector("#main")

    def check(self):
        if not self.visits:
            return
        errors, self.errors = self.errors, []
        assert errors == []
        assert self.locator(BROKEN).count() == 0
        assert self.evaluate("document.documentElement.scrollWidth") <= self.width

    def texts(self, query):
        return self.locator(query).all_text_contents()

    def point(self, query, share):
        """On the first such chart, that share of the way across."""
        place = """(chart) => { chart.scrollIntoView({ block: "center" });
            return chart.getBoundingClientRect().toJSON(); }"""
        box = self.locator(query).first.evaluate(place)
        return box["x"] + LEFT + share * (box["width"] - LEFT - RIGHT), box["y"] + 40

    def drag(self, query, *shares):
        for share, press in zip(shares, (self.mouse.down, self.mouse.up), strict=True):
            self.mouse.move(*self.point(query, share))
            press()

    def labels(self, query):
        """Each time label's share of the way across, and its lines."""
        read = """(chart) => [...chart.querySelectorAll(".time")].map((mark) => [
            mark.firstChild.x1.baseVal.value, chart.clientWidth,
            [...mark.querySelectorAll("text")].map((line) => line.textContent)])"""
        marks = self.locator(query).last.evaluate(read)
        return [((x - LEFT) / (width - LEFT - RIGHT), lines) for x, width, lines in marks]

    @property
    def reading(self):
        [text] = filter(None, self.texts(".readout"))
        return text

    @property
    def opened(self):
        return self.texts("#detail h2 .stamp")[0]

    @property
    def view(self):
        return self.evaluate("[state.first, state.stop]")

    @property
    def headline(self):
        return dict(zip(self.texts("dt"), self.texts("dd"), strict=True))


@pytest.fixture(scope="module")
def tabs():
    names = ("chromium", "chromium-browser", "google-chrome")
    if not (path := next(filter(None, map(shutil.which, names)), None)):
        pytest.skip("needs Chromium on the PATH")
    offline = ["--disable-quic", "--host-resolver-rules=MAP * ~NOTFOUND"]
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=path, args=offline, timeout=300_000)
        yield Tab(browser, 1100), Tab(browser, 340, has_touch=True, is_mobile=True)


@pytest.fixture
def tab(tabs):
    yield tabs[0]
    tabs[0].check()


@pytest.fixture
def phone(tabs):
    yield tabs[1]
    tabs[1].check()


def test_a_mouse_and_a_finger_read_true_values_and_times(tab, phone, server):
    load = server.data.set_index("time").load
    assert len(server.page.first["readings"][0]) < len(load) / 4
    for window, touch in ((tab, tab.mouse.move), (phone, phone.touchscreen.tap)):
        window.open(server.page)
        for chart in (CLOSE_UP, CHANNEL):
            for share in (0.2, 0.9):
                touch(*window.point(chart, share))
                time, value, *_ = READING.fullmatch(window.reading).groups()
                assert float(value) == load[time]
        assert load.index.get_loc(time) / len(load) == pytest.approx(0.9, abs=0.03)


def test_the_band_is_the_range_that_explain_gives(tab, server):
    rows = pd.Index(server.data.time)
    assert server.intervals.expected_low.nunique() == len(server.intervals)
    for one in server.intervals[:4].itertuples():
        explained = pytest.approx([one.value, one.expected_low, one.expected_high], rel=5e-7)
        row = rows.get_loc(one.start)
        tab.open(server.page, incident=one.start, **{"from": rows[row - 4], "to": rows[row + 4]})
        remark = re.match(
            r"(\w+) to (\S+), expected (\S+) to (\S+)", tab.texts("#detail .quiet")[0]
        )
        assert remark[1] == one.direction
        assert [float(text) for text in remark.groups()[1:]] == explained
        tab.mouse.move(*tab.point(CLOSE_UP, 0.5))
        _, value, within, low, high = READING.fullmatch(tab.reading).groups()
        assert not within and [float(value), float(low), float(high)] == explained
    tab.open(server.page)
    outline = tab.locator("#channels .band").first.get_attribute("d")
    assert len(set(re.findall(r" ([\d.]+)", outline))) > 20


def test_a_click_opens_the_alarm_under_it_and_not_a_higher_neighbour(tab, server):
    rows = pd.Index(server.data.time)
    assert (np.diff(rows.get_indexer(server.intervals.start)) < 20).sum() >= 4
    tab.open(server.page, channel="load")  # which hides some from the list
    for one in server.intervals.itertuples():
        middle = (rows.get_loc(one.start) + rows.get_loc(one.stop) + 1) / 2
        tab.mouse.click(*tab.point(OVERVIEW, middle / len(rows)))
        assert tab.opened == str(one.start)


def test_next_is_the_next_interval_and_the_open_one_stays(tab, page, detector, data):
    intervals = detector.intervals(data)
    starts, worst = list(intervals.start.astype(str)), intervals.loc[intervals.peak.idxmax()]
    tab.open(page)
    assert tab.texts("#detail h3") == [*worst.channels, "Score"]
    tab.select_option("#order", "time")
    assert tab.texts("#list .stamp") == starts
    at = starts.index(tab.opened)
    assert tab.texts("#detail h2") == [f"{worst.start} to {worst.stop}"]
    for act, step in (
        (lambda: tab.dispatch_event("#back", "click"), -1),
        (lambda: tab.press("#list [aria-current]", "ArrowUp"), -2),
        (lambda: tab.dispatch_event("#forward", "click"), -1),
        (lambda: tab.select_option("#order", "length"), -1),
        (lambda: tab.drag(OVERVIEW, 0.3, 0.9), -1),
        (lambda: tab.dispatch_event("#reset", "click"), -1),
    ):
        act()
        assert [tab.opened] == tab.texts("#list [aria-current] .stamp") == [starts[at + step]]
    assert tab.view == [0, len(data)]


def test_a_narrow_window_keeps_each_time_on_one_line_and_a_log_scale_draws(phone, page):
    phone.open(page)
    one_line = """(all) => all.every((one) => { const text = new Range();
        text.selectNodeContents(one); return text.getClientRects().length === 1; })"""
    assert phone.locator(".stamp").evaluate_all(one_line)
    before = phone.locator("#overview .trace").get_attribute("d")
    phone.click("#log")
    assert phone.locator("#overview .trace").get_attribute("d") != before


def test_the_filter_counts_what_is_in_view(tab, page, detector, data):
    intervals = detector.intervals(data)
    tab.open(page)
    tab.drag(OVERVIEW, 10.5 / 300, 120.5 / 300)
    seen = intervals[(intervals.stop >= data.time[10]) & (intervals.start <= data.time[120])]
    counts = Counter(seen.channels.explode()) | Counter({"All channels": len(seen)})
    assert 0 < len(seen) < len(intervals)
    assert set(tab.texts("#channel option")) == {f"{name} ({n})" for name, n in counts.items()}
    tab.select_option("#channel", MARKUP)
    assert len(tab.texts("#list tr")) == counts[MARKUP]


def test_every_chart_zooms_by_a_drag_and_by_the_keyboard(tab, page):
    tab.open(page)
    assert tab.texts("#channels h3") == [name.replace("heat", MARKUP) for name in NAMES]
    for chart in (CLOSE_UP, CHANNEL, OVERVIEW):
        before, opened = tab.labels(chart), tab.opened
        tab.drag(chart, 0.45, 0.8)
        first, stop = tab.view
        assert tab.labels(chart) != before and tab.opened == opened
        tab.mouse.move(0, 0)
        tab.locator(chart).first.press("+")
        assert np.diff(tab.view) == pytest.approx((stop - first) / 2, abs=1)
        first, stop = tab.view
        tab.keyboard.press("Shift+ArrowRight")
        assert tab.view[0] - first == tab.view[1] - stop > 0
        tab.keyboard.press("-")
        assert np.diff(tab.view) == 2 * (stop - first)
        tab.keyboard.press("0")
        assert tab.view == [0, 300]
    for key in ("ArrowRight", "ArrowRight", "Enter"):
        tab.keyboard.press(key)
    assert tab.reading.startswith("2024-01-13 02:31:00: score") and tab.opened != opened


def test_a_zoom_gives_every_chart_the_same_round_times(tab, page):
    tab.open(page)
    tab.drag(CHANNEL, 53.5 / 300, 96.5 / 300)
    for chart in (OVERVIEW, CHANNEL):
        times = [lines[0] for _, lines in tab.labels(chart)]
        assert times == ["01:00", "01:10", "01:20", "01:30"]


def test_a_link_reopens_the_group_the_zoom_and_the_interval(tab, page, fleet_page):
    tab.open(page)
    tab.drag(OVERVIEW, 0.1, 0.5)
    tab.select_option("#order", "length")
    tab.dispatch_event("#forward", "click")
    shown = (tab.view, tab.opened, tab.texts("#list td"))
    tab.go_back()
    tab.wait_for_selector("#reset:disabled")
    tab.go_forward()
    tab.visit(tab.url)
    assert (tab.view, tab.opened, tab.texts("#list td")) == shown

    tab.open(fleet_page)
    tab.click("#groups tr:has-text('P3')")
    tab.wait_for_selector("#none")
    tab.drag(CHANNEL, 0.1, 0.5)
    view = tab.view
    tab.visit(tab.url)
    assert (tab.headline["Group"], tab.view) == ("P3", view)
    # As an alert would write it: by any moment of the interval.
    tab.open(fleet_page, group=MARKUP, incident="2024-01-13T03:25")
    assert (tab.opened, tab.texts("#lost")) == ("2024-01-13 03:20:00", [""])
    for address in ({"group": f"no {MARKUP}"}, {"incident": MARKUP, "order": "x", "from": "~"}):
        tab.open(fleet_page, **address)
        assert MARKUP in tab.texts("#lost")[0]


def test_the_headline_is_the_chosen_group_s(tab, fleet_page):
    tab.open(fleet_page)
    figures = [MARKUP, "1", f"{FAULT.stop - FAULT.start} of 300"]
    assert list(tab.headline.values())[:3] == figures
    assert tab.texts("#overview-title") == [f"{MARKUP}: score over time"]
    assert tab.texts("#list td")[1] == str(FAULT.stop - FAULT.start)
    assert "groups that alarm 1 of 3; intervals 1" in tab.texts("#totals")[0]
    tab.fill("#group-search", "p3")
    tab.click("#groups tr")
    tab.wait_for_selector("#none")
    assert list(tab.headline.values())[:3] == ["P3", "0", "0 of 300"]
    assert tab.texts("#overview-title") == ["P3: score over time"]
    assert "250" in tab.texts("#channels svg text")
    tab.fill("#channel-search", "PRESS")
    assert tab.texts("#channels h3") == ["pressure"]


MINUTES = pd.date_range("2024-10-26 22:00", periods=300, freq="min", tz="UTC")
SPELLINGS = {
    "epoch": MINUTES.as_unit("s").asi8,
    "day first": MINUTES.strftime("%d/%m/%Y %H:%M"),
    "a clock change": [time.isoformat() for time in MINUTES.tz_convert("Europe/Berlin")],
    "a hole": (MINUTES + pd.to_timedelta((np.arange(300) > 150) * 3, "D")).tz_localize(None),
    "numbers": np.arange(300) * 2.5,
    "none": None,
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_phone_has_several_time_labels_which_agree_with_the_rest(phone, spelling, tmp_path):
    def timed(frame):
        times = SPELLINGS[spelling]
        return frame[NAMES] if times is None else frame.assign(time=times)

    with warnings.catch_warnings(action="ignore"):  # about the hole and the repeated hour
        detector = jaxad.Detector("pca", window=1, risk=1e-5).fit(timed(readings(300)))
        detector.report(timed(faulty()), tmp_path / "report.html")
    phone.open(Page(tmp_path / "report.html"))
    for shares in (None, (0.6, 0.75)):
        if shares:
            phone.drag(OVERVIEW, *shares)
        (first, stop), labels = phone.view, phone.labels(OVERVIEW)
        assert len(labels) >= 2 and len(phone.labels(CLOSE_UP)) >= 2
        for share, lines in labels:
            row = round(first + share * (stop - first) - 0.5)
            time = phone.evaluate("(row) => timeOf(state.series, row)", row)
            assert all(line in time for line in lines)
    phone.touchscreen.tap(*phone.point(OVERVIEW, (FAULT.start + 0.5 - first) / (stop - first)))
    assert phone.reading.startswith(f"{phone.texts('#list .stamp')[0]}: score")
    phone.visit(phone.url)
    assert (phone.view, phone.texts("#lost")) == ([first, stop], [""])


def test_time_ticks_are_round_and_in_range_at_every_scale(tab, page):
    tab.open(page)
    low = pd.Timestamp("2023-11-17 09:41:07").timestamp()
    for length in (4 * 3**power for power in range(19)):
        ticks = tab.evaluate("(ends) => timeTicks(...ends, 8)", [low, low + length])
        assert 2 <= len(ticks) <= 10, length
        for seconds, *lines in ticks:
            assert low <= seconds <= low + length
            # The text is the whole moment, so nothing finer than it shows is left over.
            assert pd.Timestamp(" ".join(lines[::-1])) == pd.Timestamp(seconds, unit="s")


def test_incidents_show_their_status_kind_id_and_first_channel(tab, detector, data, tmp_path):
    data = data.assign(flow=data.flow.mask(data.index >= 290))
    with warnings.catch_warnings(action="ignore"):
        detector.report(data, tmp_path / "report.html", incidents=True, risk=1e-4)
        found = detector.intervals(data, incidents=True, risk=1e-4)
    assert {"recovered", "no_data"} == set(found.status)
    for one in found.itertuples():
        tab.open(Page(tmp_path / "report.html"), incident=one.id)  # as an alert knows it
        told = f"Incident {one.id}: {one.status}, {one.kind}; first channel {one.first_channel}"
        assert tab.texts("#detail .incident") == [told]
        assert tab.texts("#list [aria-current] td")[3:5] == [one.status, one.kind]
