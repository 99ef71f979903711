"""The page, as a real browser shows it."""

import html
import json
import os
import re
import shutil
import subprocess

import pytest

from tests.reports.conftest import HOSTILE

BROWSER = next(
    filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None
)
QUIET = ["--disable-quic", "--no-first-run", "--disable-background-networking", "--disable-sync"]
QUIET += ["--disable-component-update", "--disable-gpu"]
PROBE = """<script>
const all = (selector) => [...document.querySelectorAll(selector)];
const outside = (text) => {
    const own = text.getBoundingClientRect();
    const frame = text.closest("svg").getBoundingClientRect();
    return Math.max(frame.left - own.left, own.right - frame.right, own.bottom - frame.bottom) > 1;
};
document.body.dataset.found = JSON.stringify({
    title: document.title,
    text: document.body.innerText,
    foreign: all("img, iframe, link, [src], [href], [onerror]").length + all("script").length - 1,
    plots: all("svg").length,
    bars: all("rect.sensitive, rect.stable").map((bar) => bar.getBBox().width),
    clipped: all("svg text").filter(outside).map((text) => text.textContent),
    overflow: document.documentElement.scrollWidth - document.documentElement.clientWidth,
});
</script>"""


def in_browser(page, folder, width=1000):
    (path := folder / "page.html").write_text(page.replace("</body>", PROBE + "</body>"), "utf-8")
    options = [*QUIET, f"--user-data-dir={folder / 'profile'}", f"--window-size={width},900"]
    options += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [BROWSER, "--headless", *options, "--dump-dom", path.as_uri()]
    shown = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120).stdout
    return json.loads(html.unescape(re.search(r'data-found="([^"]*)"', shown)[1]))


def test_the_page_and_the_notebook_cell_keep_text_as_text(report):
    for page in report.to_html(title="<i>"), report._repr_html_():
        assert html.escape(HOSTILE) in page
        assert not re.search(r"<(img|script|link|i)\b|<b></|https?:|url\(|@import", page)
        assert "random_seed=7" in page
        assert f"pymc {report.settings.versions['pymc']}" in page


@pytest.mark.slow
@pytest.mark.skipif(BROWSER is None, reason="needs Chromium")
@pytest.mark.parametrize("width", [1000, 500])
def test_a_browser_shows_it_whole(report, tmp_path, width):
    found = in_browser(report.to_html(title=HOSTILE), tmp_path, width)
    assert (found["title"], found["foreign"]) == (HOSTILE, 0)
    assert f"“{HOSTILE}” is fragile" in found["text"]
    assert found["plots"] > 2
    assert len(found["bars"]) > 5
    assert found["bars"] == sorted(found["bars"], reverse=True)
    assert (found["clipped"], found["overflow"]) == ([], 0)


@pytest.mark.slow
@pytest.mark.skipif(BROWSER is None, reason="needs Chromium")
def test_the_browser_would_notice_markup(report, tmp_path):
    assert in_browser(report.to_html().replace(html.escape(HOSTILE), HOSTILE, 1), tmp_path)[
        "foreign"
    ]
