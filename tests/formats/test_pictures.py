"""TIFF, PNG and .npy: a result looks and measures like its input, or the input is refused by name."""

import struct
import tracemalloc
import zlib

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageCms

import napari_medfilters as mf
from napari_medfilters.formats.arrays import pixel_loading
from tests.formats.volumes import values

STACK = values(5, 16, 24, dtype="u2")
COLOUR = values(16, 24, 3, dtype="u1")
GREY = {"photometric": "minisblack"}
both_ways = pytest.mark.parametrize("lazy", [False, True])


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(pixel_loading, "CHUNK_BYTES", 1000)


def copied(name, lazy=False, change=lambda data: data):
    (scan,) = mf.read(name, lazy=lazy)
    mf.write(f"out/{name}", change(scan.data), scan, description="Catté", same_units=True)
    return scan


def in_pillow(name):
    with Image.open(name) as image:
        return np.array(image)


@both_ways
@pytest.mark.parametrize("compression", [None, "zlib"])
def test_ome_keeps_its_spacing_channels_and_plane_order(lazy, compression):
    data = values(3, 2, 16, 24, dtype="u2")
    sizes = {"PhysicalSizeZ": 5, "PhysicalSizeY": 0.5, "PhysicalSizeX": 500, "PhysicalSizeXUnit": "nm"}
    metadata = {"axes": "ZCYX", "Channel": {"Name": ["Grün", "Rot"]}, **sizes}
    tifffile.imwrite("a.ome.tif", data[::-1], metadata=metadata, compression=compression)
    planes = "".join(f'<TiffData IFD="{2 * (2 - z)}" FirstZ="{z}" PlaneCount="2"/>' for z in range(3))
    xml = tifffile.tiffcomment("a.ome.tif").replace('<TiffData IFD="0" PlaneCount="6"/>', planes)
    tifffile.tiffcomment("a.ome.tif", xml.encode())
    scan = copied("a.ome.tif", lazy)
    assert (scan.axis_labels, scan.spacing) == (("channel", "z", "y", "x"), (0.005, 0.0005, 0.0005))
    assert_array_equal(scan.data, data.swapaxes(0, 1))
    with tifffile.TiffFile("out/a.ome.tif") as tiff:
        assert_array_equal(tiff.asarray(), data, strict=True)
        kept = tifffile.xml2dict(tiff.ome_metadata)["OME"]["Image"]["Pixels"]
        assert (kept["Channel"][0]["Name"], tiff.series[0].axes) == ("Grün", "ZCYX")
        assert sizes.items() <= kept.items()
    assert_array_equal(mf.read(mf.write("b.tif", scan.data / 3, scan))[0].data, scan.data / 3)


@both_ways
def test_imagej_keeps_its_calibration_and_tables(lazy):
    luts = [np.tile(np.arange(256, dtype="u1"), (3, 1)) // (n + 1) for n in range(2)]
    metadata = {"axes": "ZCYX", "spacing": 3, "unit": "micron", "min": 5, "max": 90, "LUTs": luts}
    data = values(3, 2, 16, 24, dtype="u2")
    tifffile.imwrite("a.tif", data, imagej=True, resolution=(4, 2), metadata=metadata)
    scan = copied("a.tif", lazy)
    assert (scan.spacing, scan.window) == ((0.003, 0.0005, 0.00025), (5, 90))
    with tifffile.TiffFile("a.tif") as before, tifffile.TiffFile("out/a.tif") as after:
        np.testing.assert_equal(after.imagej_metadata, before.imagej_metadata)
        assert after.pages[0].resolution == (4, 2)
        assert_array_equal(after.asarray(), data)


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("data", [COLOUR, COLOUR[..., 0]])
def test_orientation(orientation, data):
    tifffile.imwrite(
        "a.tif", data, compression="zlib", resolution=(10, 20), extratags=[(274, "H", 1, orientation)]
    )
    scan = copied("a.tif", lazy=orientation % 2 == 0)
    assert_array_equal(scan.data, in_pillow("a.tif"))
    assert_array_equal(in_pillow("out/a.tif"), in_pillow("a.tif"))
    assert scan.spacing == ((1.27, 2.54) if orientation < 5 else (2.54, 1.27))


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (COLOUR, {"compression": "jpeg"}),
        (COLOUR, {"compression": "lzw", "tile": (16, 16), "byteorder": ">"}),
        (COLOUR.transpose(2, 0, 1), {"photometric": "rgb", "planarconfig": "separate"}),
        (values(16, 24, 4, dtype="u1"), {"photometric": "rgb", "extrasamples": ["unassalpha"]}),
        (COLOUR[..., :2], {**GREY, "planarconfig": "contig", "extrasamples": ["unassalpha"]}),
        (COLOUR[..., 0], {"photometric": "miniswhite"}),
        (COLOUR[..., 0] > 60, {"photometric": "miniswhite"}),
        (STACK[0].astype("f4"), {"byteorder": ">", "bigtiff": False}),
        (COLOUR[..., 0], {"imagej": True, "colormap": np.arange(768, dtype="u2").reshape(3, 256) * 80}),
    ],
)
@both_ways
def test_it_looks_the_same_in_pillow(data, options, lazy):
    tifffile.imwrite("a.tif", data, **options)
    copied("a.tif", lazy)
    with Image.open("a.tif") as before, Image.open("out/a.tif") as after:
        assert_allclose(np.array(after.convert("RGBA")), np.array(before.convert("RGBA")), atol=2)


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (values(3, 16, 24, 3, dtype="u1"), {"imagej": True}),
        (STACK, {"imagej": True, "byteorder": ">"}),
        (
            STACK,
            {**GREY, "metadata": None, "description": "ImageJ=1.54\nimages=5\nunit=µm\n".encode("latin-1")},
        ),
        (values(2, 3, 16, 24, 3, dtype="u1"), {"ome": True, "metadata": {"axes": "TZYXS"}}),
        (STACK[..., None], GREY),
        (STACK, {**GREY, "bitspersample": 12}),
    ],
)
def test_less_usual_stacks(data, options):
    tifffile.imwrite("a.tif", data, **options)
    copied("a.tif")
    assert_array_equal(tifffile.imread("out/a.tif"), data.squeeze())


def test_profiles_makers_tags_and_descriptions_stay():
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    tags = [(34675, 7, len(profile), profile), (65000, "s", 0, "PixelWidth=2e-9"), (286, "2I", 1, (7, 2))]
    tifffile.imwrite(
        "a.tif", COLOUR, description="Scale bar 5 mm", metadata=None, extratags=tags, byteorder=">"
    )
    copied("a.tif")
    with tifffile.TiffFile("out/a.tif") as tiff:
        kept = [tiff.pages[0].tags.valueof(code) for code in (34675, 65000, 286, 270)]
    assert kept == [profile, "PixelWidth=2e-9", (7, 2), "Scale bar 5 mm"]


@both_ways
@pytest.mark.parametrize("options", [{}, {"metadata": None}, {"compression": "zlib"}])
def test_planes_appended_one_by_one_are_a_stack(lazy, options):
    for plane in STACK:
        tifffile.imwrite("a.tif", plane, append=True, **options)
    assert_array_equal(copied("a.tif", lazy).data, STACK)
    assert_array_equal(tifffile.imread("out/a.tif"), STACK)


@pytest.mark.parametrize(
    ("name", "samples", "dtype", "options", "filtered"),
    [
        ("a.tif", 2, "u2", {**GREY, "planarconfig": "contig"}, 2),
        ("a.tif", 4, "u2", {**GREY, "planarconfig": "contig"}, 4),
        ("a.tif", 2, "u2", {**GREY, "planarconfig": "contig", "extrasamples": ["unassalpha"]}, 1),
        ("a.tif", 4, "u1", {"photometric": "rgb", "extrasamples": ["unspecified"]}, 4),
        ("a.tif", 4, "u2", {"photometric": "rgb"}, 3),
        ("a.png", 2, "u1", {}, 1),
        ("a.npy", 4, "u2", {}, 4),
        ("a.npy", 2, "f4", {}, 2),
        ("a.npy", 4, "u1", {}, 3),
    ],
)
def test_only_alpha_is_left_unfiltered(name, samples, dtype, options, filtered):
    data = values(16, 24, samples, dtype=dtype)
    save, load = {
        "a.tif": (tifffile.imwrite, tifffile.imread),
        "a.png": (lambda name, data: Image.fromarray(data).save(name), in_pillow),
        "a.npy": (np.save, np.load),
    }[name]
    save(name, data, **options)
    (scan,) = mf.read(name)
    mf.write(f"out/{name}", mf.Recipe([{"filter": "median_filter"}]).apply(scan.data, rgb=scan.rgb), scan)
    data[..., :filtered] = mf.median_filter(data[..., :filtered], axes=(0, 1))
    assert_array_equal(load(f"out/{name}"), data, strict=True)


def with_size(name, side):
    tifffile.imwrite(name, COLOUR[:2, :2, 0], metadata=None, compression="zlib")
    with tifffile.TiffFile(name, mode="r+") as tiff:
        for tag in "ImageWidth", "ImageLength", "RowsPerStrip":
            tiff.pages[0].tags[tag].overwrite(side)


def with_ome_depth(name, depth):
    tifffile.imwrite(name, STACK, ome=True, metadata={"axes": "ZYX"}, compression="zlib")
    tifffile.tiffcomment(name, tifffile.tiffcomment(name).replace('SizeZ="5"', f'SizeZ="{depth}"').encode())


def truncated(name, **options):
    tifffile.imwrite(name, STACK, **options)
    with open(name, "r+b") as file:  # noqa: PTH123
        file.truncate(file.seek(0, 2) * 6 // 10)


def appended(name, **second):
    tifffile.imwrite(name, STACK[0], metadata=None)
    tifffile.imwrite(name, second.pop("data", STACK[1]), metadata=None, append=True, **second)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda name: Image.fromarray(COLOUR).convert("YCbCr").save(name, compression="tiff_lzw"), "YCbCr"),
        (lambda name: Image.fromarray(COLOUR).convert("CMYK").save(name), "CMYK"),
        (lambda name: Image.fromarray(COLOUR).convert("P").save(name), "palette"),
        (lambda name: tifffile.imwrite(name, STACK * 1j), "real numbers"),
        (lambda name: with_size(name, 200_000), "the limit is .* 268,435,456 pixels"),
        (lambda name: with_size(name, 16_000), "would expand"),
        (lambda name: with_ome_depth(name, 10**9), "the limit is 1,000,000"),
        (lambda name: with_ome_depth(name, 7), "missing"),
        (lambda name: truncated(name, metadata=None, compression="zlib"), "truncated"),
        (lambda name: truncated(name, imagej=True), "truncated"),
        (lambda name: truncated(name), "truncated"),
        (lambda name: appended(name, data=COLOUR), "2 series"),
        (lambda name: appended(name, resolution=(5, 5)), "differ in .* resolution"),
    ],
)
def test_tiff_refusals_are_named_and_take_no_memory(make, message):
    make("a.tif")
    tracemalloc.start()
    with pytest.raises(ValueError, match=f"a.tif: .*{message}"):
        mf.read("a.tif")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20 << 20


def test_png_keeps_how_to_show_and_measure_it():
    exif = Image.Exif()
    exif[274] = 3
    Image.fromarray(STACK[0]).save("a.png", dpi=(254, 127), exif=exif, transparency=7)
    assert copied("a.png").spacing == pytest.approx((0.2, 0.1))
    with Image.open("a.png") as before, Image.open("out/a.png") as after:
        assert mf.__version__ in after.info.pop("napari-medfilters record")
    assert after.info == before.info | {"Comment": "Catté"}
    with pytest.raises(ValueError, match="whole numbers from 0 to 65535"):
        mf.write("b.png", STACK[0] / 3)


def test_a_png_or_npy_that_declares_too_much(tmp_path):
    Image.fromarray(COLOUR).save("a.png")
    content = (tmp_path / "a.png").read_bytes()
    head = b"IHDR" + struct.pack(">LL", 12_000, 12_000) + content[24:29]
    (tmp_path / "a.png").write_bytes(content[:12] + head + struct.pack(">L", zlib.crc32(head)) + content[33:])
    with (tmp_path / "a.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f8", "fortran_order": False, "shape": (999,) * 3}
        )
    for name, message in ("a.png", "would expand"), ("a.npy", "truncated"):
        with pytest.raises(ValueError, match=message):
            mf.read(name)


@both_ways
@pytest.mark.parametrize(
    "data", [STACK.astype(">f4"), np.asfortranarray(STACK), STACK > 60, values(2, 5, 6, 7, 3)]
)
def test_npy(lazy, data):
    np.save("a.npy", data)
    assert_array_equal(copied("a.npy", lazy).data, data)
    assert_array_equal(np.load("out/a.npy"), data, strict=True)


def test_an_uncalibrated_imagej_file_has_no_pixel_size():
    Image.fromarray(STACK[0]).save("a.tif", description="ImageJ=1.54f\n")  # Without resolution tags.
    (scan,) = mf.read("a.tif")
    assert (scan.spacing, scan.details.spacing_known) == ((1, 1), False)


def test_imagej_leaves_out_a_depth_of_1():
    tifffile.imwrite("a.tif", STACK, imagej=True, resolution=(2, 2), metadata={"axes": "ZYX", "unit": "mm"})
    assert mf.read("a.tif")[0].spacing == (1, 0.5, 0.5)


@pytest.mark.parametrize(
    "options",
    [
        {"resolution": (20, 20), "resolutionunit": "CENTIMETER"},
        {"ome": True, "metadata": {"axes": "ZYX", "PhysicalSizeX": 500, "PhysicalSizeY": 500}},
    ],
)
def test_a_depth_that_is_not_stated_is_not_made_up(options):
    tifffile.imwrite("a.tif", STACK, **GREY, **options)
    (scan,) = mf.read("a.tif")
    assert (scan.spacing, scan.axis_labels) == ((0.5, 0.5), ("z", "y", "x"))
    assert mf.read(mf.write("b.tif", scan.data, scan))[0].spacing == (0.5, 0.5)
    for name in "c.nii", "d.nrrd", "e":
        with pytest.warns(UserWarning, match="between its slices is unknown, and is written as 1 mm"):
            (again,) = mf.read(mf.write(name, scan.data, scan))
        assert (again.spacing, again.data.shape) == ((1, 0.5, 0.5), STACK.shape)


def imagej_ct(unit="mm", **entries):
    entries = {"cf": 0, "c0": -33792, "c1": 1, "vunit": "HU", "min": 32800, "max": 33000} | entries
    lines = [
        "ImageJ=1.54f",
        "images=5",
        "slices=5",
        f"unit={unit}",
        *(f"{key}={value}" for key, value in entries.items()),
    ]
    description = "\n".join(lines).encode("latin-1") + b"\n"
    tifffile.imwrite(
        "a.tif", STACK + 32800, description=description, metadata=None, resolution=(2, 2), **GREY
    )


def as_imagej_shows(name):
    """The values and the display range. ImageJ calibrates only integers."""
    with tifffile.TiffFile(name) as tiff:
        data = tiff.asarray()
        entries = tiff.imagej_metadata
    assert data.dtype.kind == "u" or "cf" not in entries
    return [
        np.multiply(each, entries.get("c1", 1), dtype=float) + entries.get("c0", 0)
        for each in (data, [entries["min"], entries["max"]])
    ]


@both_ways
@pytest.mark.parametrize("unit", ["mm", "µm"])
@pytest.mark.parametrize("change", [lambda data: data + 1, lambda data: data.astype("f4") / 2 - 448.25])
def test_imagejs_calibration_gives_hounsfield_units(lazy, unit, change):
    imagej_ct(unit)
    scan = copied("a.tif", lazy, change)
    expected = STACK.astype(int) - 992
    assert (scan.units, scan.window, mf.read("out/a.tif")[0].units) == ("HU", (-992, -792), "HU")
    assert_array_equal(scan.data, expected)
    data, window = as_imagej_shows("out/a.tif")
    assert (data.tolist(), window.tolist()) == (change(expected).tolist(), [-992, -792])
    assert_array_equal(mf.read("out/a.tif")[0].data, change(expected))


def test_another_calibration_is_warned_of():
    imagej_ct(cf=1, c2=0.1)
    with pytest.warns(UserWarning, match="calibration is no straight line"):
        (scan,) = mf.read("a.tif")
    assert (scan.units, scan.data.min()) == ("", STACK.min() + 32800)
