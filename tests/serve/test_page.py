import json
import shutil
import statistics
from dataclasses import replace
from types import SimpleNamespace

import pytest
from playwright.sync_api import expect, sync_playwright

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
MARKUP = "<img src=x onerror=alert(1)>"

pytestmark = pytest.mark.skipif(not CHROMIUM, reason="needs Chromium on PATH")
expect.set_options(timeout=60_000)


@pytest.fixture
def page():
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=["--disable-background-networking"])
        opened, errors = browser.new_page(), []
        opened.on("pageerror", lambda error: errors.append(error))
        yield opened
        browser.close()
        assert not errors


def test_sample_slider_classes_bands_zoom_pan_and_download(page, serve):
    address, requests = str(serve().base_url), []
    page.on("request", lambda request: requests.append(request.url))
    page.goto(address)
    with page.expect_response(lambda response: "/detect" in response.url) as answer:
        page.click("#sample")
    middle = round(statistics.median(feature["properties"]["score"] for feature in answer.value.json()["features"]), 3)
    expect(page.locator("#status")).to_contain_text("boxes in WGS 84")

    def count():
        return int(page.inner_text("#status").split()[0])

    def changes_the_view(action):
        before = page.locator("#view").evaluate("canvas => canvas.toDataURL()")
        action()
        for _ in range(100):
            if page.locator("#view").evaluate("canvas => canvas.toDataURL()") != before:
                return True
            page.wait_for_timeout(50)
        return False

    everything = count()
    assert everything > 40 and changes_the_view(page.get_by_label("bus").uncheck)
    without_buses = count()
    assert changes_the_view(lambda: page.fill("#confidence", str(middle))) and 0 < count() < without_buses < everything
    assert changes_the_view(lambda: page.get_by_label("Band shown as red").select_option("7"))
    page.mouse.move(700, 300)
    assert changes_the_view(lambda: page.mouse.wheel(0, -400))
    page.mouse.down()
    assert changes_the_view(lambda: page.mouse.move(760, 340))
    page.mouse.up()
    with page.expect_download() as download:
        page.click("#download")
    saved = [feature["properties"] for feature in json.loads(download.value.path().read_text())["features"]]
    assert len(saved) == count() and all(row["score"] >= middle and row["class"] != "bus" for row in saved)
    assert all(url.startswith((address, "blob:")) for url in requests)


def test_a_key_a_dropped_file_and_names_that_look_like_markup(page, serve, backend, tiff):
    spec = replace(backend.spec, classes=(MARKUP, "b", "c", "d"))
    renamed = SimpleNamespace(spec=spec, run=backend.run, backend="renamed", largest_batch=1, largest_side=None)
    page.goto(str(serve(renamed, api_key="k").base_url))
    page.fill("#key", "k")
    page.press("#key", "Enter")
    expect(page.locator("#model")).to_contain_text("renamed")
    dropped = page.evaluate_handle(
        "name => { const data = new DataTransfer(); data.items.add(new File(['no'], name)); return data }", MARKUP
    )
    page.dispatch_event("main", "drop", {"dataTransfer": dropped})
    expect(page.locator("#notes")).to_contain_text(f"{MARKUP}: is not a TIFF")
    page.set_input_files("#files", {"name": f"{MARKUP}.tif", "mimeType": "image/tiff", "buffer": tiff})
    expect(page.locator("#status")).to_contain_text("14 boxes")
    assert (
        MARKUP in page.inner_text("#name")
        and MARKUP in page.inner_text("#classes")
        and page.locator("img").count() == 0
    )
