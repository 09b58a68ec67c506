import json
import shutil
import statistics
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

from support import write_raster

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
    assert everything > 40
    assert changes_the_view(page.get_by_label("bus").uncheck)
    without_buses = count()
    assert changes_the_view(lambda: page.fill("#confidence", str(middle)))
    assert 0 < count() < without_buses < everything
    assert changes_the_view(lambda: page.get_by_label("Band shown as red").select_option("7"))
    page.mouse.move(700, 300)
    assert changes_the_view(lambda: page.mouse.wheel(0, -400))
    page.mouse.down()
    assert changes_the_view(lambda: page.mouse.move(760, 340))
    page.mouse.up()
    with page.expect_download() as download:
        page.click("#download")
    saved = [feature["properties"] for feature in json.loads(download.value.path().read_text())["features"]]
    assert len(saved) == count()
    assert all(row["score"] >= middle and row["class"] != "bus" for row in saved)
    assert all(url.startswith((address, "blob:")) for url in requests)


def test_zooming_in_shows_the_images_own_pixels_with_one_upload(page, serve, tmp_path, spool):
    stripes = np.broadcast_to(np.arange(4200) % 2 * 200, (8, 64, 4200)).astype(np.uint8)  # grey in any overview
    stripes[..., :99], stripes[..., -99:] = 0, 200
    uploads = []
    page.on("request", lambda request: request.method == "POST" and uploads.append(request.url))
    page.goto(str(serve().base_url))
    page.set_input_files("#files", write_raster(tmp_path / "a.tif", stripes))
    expect(page.locator("#status")).to_contain_text("boxes in pixels")
    contrast = """() => {
        const canvas = document.getElementById("view");
        const row = canvas.getContext("2d").getImageData(canvas.width / 2, canvas.height / 2, 40, 1).data;
        const reds = row.filter((_, index) => index % 4 == 0);
        return Math.max(...reds) - Math.min(...reds);
    }"""
    assert page.evaluate(contrast) < 50
    page.mouse.move(800, 360)
    page.mouse.wheel(0, -1700)
    for _ in range(600):
        if page.evaluate(contrast) == 255:
            break
        page.wait_for_timeout(50)
    assert page.evaluate(contrast) == 255
    assert len(uploads) == 1
    with page.expect_response(lambda response: response.request.method == "DELETE"):
        page.evaluate("dispatchEvent(new Event('pagehide'))")
    assert not list(spool.iterdir())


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
    assert MARKUP in page.inner_text("#name")
    assert MARKUP in page.inner_text("#classes")
    assert page.locator("img").count() == 0


@pytest.mark.parametrize("spelling", ["B{:02}", "B{}"])
def test_sentinel2_with_no_blue_band_is_shown_in_false_colour(page, serve, tmp_path, spelling):
    names = tuple(map(spelling.format, (3, 4, 5, 6, 7, 8, 11, 12)))
    page.goto(str(serve().base_url))
    page.set_input_files("#files", write_raster(tmp_path / "a.tif", np.ones((8, 64, 64), np.uint8), names=names))
    for colour, number in (("red", "6"), ("green", "2"), ("blue", "1")):
        expect(page.get_by_label(f"Band shown as {colour}")).to_have_value(number)
