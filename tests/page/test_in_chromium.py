"""Every test here also fails on a console message or a request."""

import io
import shlex

import numpy as np
import pytest
from PIL import Image

import gpuseg
from gpuseg import methods
from gpuseg.api import explore
from gpuseg.page import contents
from tests import browser
from tests.browser import labels_on, opened, settle, slide
from tests.helpers import command, read, same_partition, synthetic, write

pytestmark = [
    pytest.mark.extras,
    pytest.mark.skipif(not browser.AVAILABLE, reason="needs chromium and the browser extra"),
    pytest.mark.xdist_group("browser"),
]


@pytest.fixture(scope="module")
def chromium():
    with browser.chromium() as found:
        yield found


@pytest.fixture
def scene(here):
    values = synthetic().values[:, :150, :200].copy()
    values[:, :30, :50] = values[:, :, 120] = 0
    return write(here / "a scene's.tif", values, nodata=0).name


@pytest.fixture
def tab(chromium, scene, here):
    assert command("explore", scene, "page.html").exit_code == 0
    with opened(chromium, here / "page.html") as found:
        yield found


def by_command(tab, which="#exact"):
    words = shlex.split(tab.inner_text(which).replace("objects.gpkg", "objects.tif"))
    assert words[0] == "gpuseg" and command(*words[1:], "--overwrite").exit_code == 0
    return read("objects.tif")[0]


def pixels_of(tab):
    settle(tab)
    return np.asarray(Image.open(io.BytesIO(tab.locator("#map").screenshot())).convert("RGB")).astype(int)


def figure(text):
    return float(text.split()[0].replace(",", ""))


@pytest.mark.parametrize("method", [name for name in methods.MODULES if methods.get(name).has_hierarchy])
def test_the_objects_are_the_cuts_and_the_commands(chromium, scene, here, method, monkeypatch):
    monkeypatch.setattr(contents, "_SMALL", 50_000)  # so that the slider begins above the first regions
    tree = gpuseg.hierarchy(scene, method, bands=[1, 2, 4], device="cpu")
    tree.explore("page.html")
    with opened(chromium, here / "page.html") as tab:
        assert same_partition(labels_on(tab), tree.cut().labels)
        last, counts = int(tab.get_attribute("#slider", "max")), []
        for position in 0, last // 5, last // 2, last:
            slide(tab, position)
            value, found = figure(tab.inner_text("#scale")), labels_on(tab)
            cut = tree.cut(level=int(value)) if method == "swa" else tree.cut(scale=value)
            counts.append(cut.n_segments)
            assert same_partition(found, cut.labels) and figure(tab.inner_text("#count")) == cut.n_segments
            assert same_partition(found, by_command(tab))
        assert counts[0] > 100 and counts == sorted(set(counts), reverse=True) and counts[-1] <= 4
        slide(tab, last // 3)
        tab.check("input[value=python]")
        assert same_partition(labels_on(tab), eval(tab.inner_text("#exact")).labels)


def test_a_click_shows_the_attributes_of_the_object_under_it(tab, scene):
    cut, box = gpuseg.segment(scene), tab.locator("#map").bounding_box()
    table, zoom = cut.to_geodataframe().set_index("label"), box["width"] / 200
    assert figure(tab.inner_text("#size")) == pytest.approx(table["area"].median(), rel=0.01)
    for col, row in (150, 100), (20, 140):
        tab.mouse.click((col + 0.5) * zoom, box["height"] / 2 + (row + 0.5 - 75) * zoom)
        shown = dict(line.split("\t") for line in tab.inner_text("#attributes").splitlines())
        own = table.loc[cut.labels[row, col]]
        assert (figure(shown["pixels"]), figure(shown["neighbours"])) == (own["pixels"], own["neighbours"])
        assert figure(shown["area"]) * (1e4 if "ha" in shown["area"] else 1) == pytest.approx(own["area"], rel=0.01)
        mean, deviation = map(figure, shown["b4"].split("±"))
        assert mean == pytest.approx(own["mean_b4"], rel=1e-4) and deviation == pytest.approx(own["std_b4"], rel=0.01)
    tab.mouse.click(30 * zoom, box["height"] / 2 - 60 * zoom)  # nodata
    assert tab.is_visible("#hint")


def test_outlines_mean_colours_and_bands_are_drawn(tab):
    def yellow(picture):
        return ((picture[..., :2].min(axis=2) > 165) & (picture[..., 2] < 70)).mean()

    def roughness(picture):
        return np.diff(picture, axis=1).any(axis=2).mean()

    outlined = pixels_of(tab)
    tab.check("input[value=image]")
    plain = pixels_of(tab)
    assert yellow(plain) < 0.001 < 0.005 < yellow(outlined) < 0.1
    tab.check("input[value=means]")
    means = pixels_of(tab)
    assert roughness(means) < roughness(plain) / 4 and abs(means.mean(axis=(0, 1)) - plain.mean(axis=(0, 1))).max() < 2
    tab.check("input[value=image]")
    tab.locator("#bands select").first.select_option("b3")
    assert (pixels_of(tab)[300:700, :500, 0] == plain[300:700, :500, 2]).all()


def test_it_pans_and_zooms_by_mouse_and_works_by_keyboard(tab):
    def view():
        return np.array(tab.evaluate("[shown.view.x, shown.view.y, shown.view.zoom]"))

    fitted = view()
    tab.mouse.move(400, 400)
    tab.mouse.down()
    tab.mouse.move(447, 400)
    tab.mouse.up()
    assert np.allclose(view() - fitted, (-10, 0, 0)) and tab.is_visible("#hint")
    under = tab.evaluate("shown.view.partAt([-23, 0])")
    tab.mouse.wheel(0, -500)
    settle(tab)
    assert view()[2] > 2 * fitted[2] and tab.evaluate("shown.view.partAt([-23, 0])") == under

    tab.keyboard.press("0")
    assert (view() == fitted).all()
    count, before = figure(tab.inner_text("#count")), pixels_of(tab)
    for key in "+", "ArrowLeft", "ArrowDown", *"]" * 9, "Enter":
        tab.keyboard.press(key)
    assert (np.sign(view() - fitted) == (-1, 1, 1)).all() and (pixels_of(tab) != before).mean() > 0.3
    assert figure(tab.inner_text("#count")) < count and "pixels" in tab.inner_text("#attributes")
    for _ in range(4):
        tab.keyboard.press("Tab")
    tab.keyboard.press("Home")
    assert tab.evaluate("document.activeElement.id") == "slider" and figure(tab.inner_text("#count")) > count


def test_on_a_phone_nothing_overflows_and_the_slider_is_beside_the_image(chromium, tab, here):
    with opened(chromium, here / "page.html", 340, 600, has_touch=True, device_scale_factor=2) as phone:
        image, slider = (phone.locator(name).bounding_box() for name in ("#map", "#slider"))
        assert image["width"] == 340 and image["height"] > 250 and slider["y"] + slider["height"] < 600
        assert phone.evaluate("[document.body, document.querySelector('aside')].every((e) => e.scrollWidth <= 340)")
        phone.tap("#map")
        assert "pixels" in phone.inner_text("#attributes")


def test_names_stay_text_and_a_notebook_shows_the_page(chromium, here):
    name, bands = "-<img src=x onerror=alert(1)>{script}$(x).tif", ["</script><!--", '"><b>&amp;é\u2028']
    tree = gpuseg.hierarchy(write(here / name, synthetic().values[:2, :40, :40]).name, band_names=bands)
    (here / "notebook.html").write_text(f'<meta charset="utf-8">{tree.explore("page.html")._repr_html_()}', "utf-8")
    with opened(chromium, here / "page.html") as tab:
        tab.click("#map")
        assert tab.text_content("#name") == name and name in tab.title() and tab.locator("img, b").count() == 0
        assert tab.locator("option").all_text_contents()[:2] == bands == tab.locator("th").all_text_contents()[3:]
        assert same_partition(labels_on(tab), by_command(tab))
    with opened(chromium, here / "notebook.html") as tab:
        tab.frame_locator("iframe").locator("#slider:enabled").wait_for()
        assert figure(tab.frames[1].inner_text("#count")) == tree.cut().n_segments


def test_a_large_scene_shows_a_window_with_data_and_says_which(chromium, here, monkeypatch):
    monkeypatch.setattr(explore, "MOST_PIXELS", 64**2)
    monkeypatch.setattr(explore, "_PATCH_SIDE", 16)
    values = synthetic().values.copy()
    values[:, :, :170] = 0
    write(here / "large.tif", values, nodata=0)
    said = command("explore", "large.tif", "page.html", "--method", "csvd", "--window", "46,0,210,224").stdout
    assert "--window 179,80,64,64" in " ".join(said.split())  # the nearest of 7 x 7 places that lies right of 170
    with opened(chromium, here / "page.html") as tab:
        assert "64 \u00d7 64 pixels at column 179 and row 80, of 256 \u00d7 256" in tab.inner_text("#about")
        assert same_partition(labels_on(tab), by_command(tab)) and by_command(tab, "#whole").shape == (224, 210)


def test_an_array_with_gaps_has_python_alone_and_true_means(chromium, here):
    image = synthetic().values[:, :60, :60].astype(np.float32)
    image[0, :, :40], image[1] = np.nan, np.nan
    with pytest.warns(gpuseg.GpusegWarning, match="wholly nodata"):
        gpuseg.hierarchy(image, nodata_when="all").explore("page.html")
    with opened(chromium, here / "page.html") as tab:
        assert tab.inner_text("#exact") == "gpuseg.segment(image, nodata_when='all', scale=1000)"
        slide(tab, tab.get_attribute("#slider", "max"))
        tab.click("#map")
        shown = dict(line.split("\t") for line in tab.inner_text("#attributes").splitlines())
        assert [*shown] == ["pixels", "neighbours", "b1", "b3", "b4"] and tab.inner_text("#size") == "3,600 px"
        assert figure(shown["b1"]) == pytest.approx(np.nanmean(image[0]), rel=1e-4)
