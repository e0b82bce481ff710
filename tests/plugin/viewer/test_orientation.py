"""The patient lies on the canvas as in a clinical viewer, however the scan is stored."""

from itertools import permutations, product

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.spatial.transform import Rotation

import napari_medfilters as mf
from napari_medfilters.plugin.launch import make_viewer
from napari_medfilters.plugin.viewer.napari_internals import main_window
from napari_medfilters.scan.orientation import PLANES, letters, view_of
from tests.formats.dicom.builders import write_image, write_series
from tests.formats.volumes import RAS, save_nifti
from tests.plugin.screen import OURS, edge_letters, picture, white_quadrant

# Of a marker that is left, anterior and superior: where it belongs, and the letters around it.
EXPECTED = {
    "Axial": ("top right", "APRL"),
    "Coronal": ("top right", "SIRL"),
    "Sagittal": ("top left", "SIAP"),
}
STORAGES = [
    np.eye(3)[:, order] * signs for order in permutations(range(3)) for signs in product((1, -1), repeat=3)
]


def marked(axes, shape=(16, 16, 16)):
    """The columns of `axes` are z, y and x in the patient. Returns the volume, and its marker's index."""
    middle = (np.array(shape) - 1) / 2
    centre = np.rint(middle + np.linalg.solve(axes, [4, -4, 4])).astype(int)
    volume = np.zeros(shape, np.int16)
    volume[tuple(slice(at - 1, at + 2) for at in centre)] = 1000
    return volume, centre


def open_marked(viewer, path, axes):
    (volume, centre), affine = marked(axes), np.eye(4)
    affine[:3, :3] = axes[:, ::-1]
    (layer,) = viewer.open(save_nifti(path, volume, RAS @ affine), **OURS)
    layer.contrast_limits, viewer.dims.point = (0, 1000), layer.data_to_world(centre)
    return layer


def show_marked(viewer, widget, plane, axes):
    """Turn to a plane, and show the whole of the marker's slice."""
    widget.planes[plane].native.click()
    viewer.dims.point = viewer.layers[0].data_to_world(marked(axes)[1])
    viewer.reset_view()


def test_the_rule_for_all_48_ways_to_store_a_volume():
    for axes, plane in product(STORAGES, PLANES):
        (volume, _), directions = marked(axes), dict(enumerate(axes.T))
        view = view_of(plane, directions)
        (across,) = {0, 1, 2} - set(view[:2])
        row, column = np.argwhere(view.applied_to(volume.max(axis=across))).mean(axis=0)
        place = f"{'top' if row < 8 else 'bottom'} {'left' if column < 8 else 'right'}"
        assert (place, "".join(letters(view, directions))) == EXPECTED[plane]


def test_where_a_marker_lands_on_the_canvas(viewer, dock, tmp_path):
    widget = dock("Scan view")
    for number, axes in enumerate(STORAGES[::7]):
        viewer.layers.clear()
        layer = open_marked(viewer, tmp_path / f"{number}.nii", axes)
        for plane, expected in EXPECTED.items():
            show_marked(viewer, widget, plane, axes)
            assert (white_quadrant(viewer), edge_letters(viewer)) == expected, (number, plane)
        assert_array_equal(layer.data, marked(axes)[0])


def test_an_oblique_scan_says_so_and_its_result_lies_on_it(viewer, dock, apply, tmp_path):
    axes = Rotation.from_euler("x", 20, degrees=True).as_matrix() @ STORAGES[21]
    layer, widget = open_marked(viewer, tmp_path / "a.nii", axes), dock("Scan view")
    show_marked(viewer, widget, "Coronal", axes)
    assert "20° from coronal" in widget._plane_note.value
    result = apply(dock("Median"), kind="mr")
    layer.visible = False
    assert (white_quadrant(viewer), edge_letters(viewer)) == EXPECTED["Coronal"]
    (saved,) = mf.read(result.save(str(tmp_path / "b.nii")))
    assert_array_equal(saved.affine, mf.read(tmp_path / "a.nii")[0].affine)


def test_letters_follow_napari_s_own_buttons(viewer, dock, tmp_path):
    layer = open_marked(viewer, tmp_path / "a.nii", STORAGES[0])
    show_marked(viewer, dock("Scan view"), "Axial", STORAGES[0])
    viewer.dims.transpose()
    assert (white_quadrant(viewer), edge_letters(viewer)) == ("bottom left", "RLAP")
    assert (picture(viewer) == (255, 215, 0)).all(axis=-1).any()  # They are really drawn.
    layer.visible = False
    assert edge_letters(viewer) == ""


def test_only_a_known_orientation_gets_letters(viewer, dock, tmp_path):
    widget, volume = dock("Scan view"), marked(np.eye(3))[0]
    viewer.open(write_image(tmp_path / "a.dcm", volume[0].astype("u2"), "CR"), **OURS)
    assert edge_letters(viewer) == "SIRL"
    assert [plane for plane, control in widget.planes.items() if control.enabled] == ["Coronal"]
    mf.write_dicom(tmp_path / "plain", volume, spacing=(1, 1, 1))
    for source in tmp_path / "plain", save_nifti(tmp_path / "a.nii", volume, sform_code=0, qform_code=0):
        viewer.open(source, **OURS)
        assert edge_letters(viewer) == ""
        assert "unknown" in widget._plane_note.value


@pytest.mark.parametrize(
    ("across", "down", "plane"), [([-1, 0, 0], [0, -1, 0], "Axial"), ([0, 0, 1], [0, 1, 0], "Sagittal")]
)
def test_the_command_opens_a_scan_the_right_way_up(qtbot, tmp_path, across, down, plane):
    normal = np.cross(across, down)
    volume, centre = marked(np.column_stack([normal, down, across]))
    place = {
        "ImageOrientationPatient": across + down,
        "ImagePositionPatient": lambda z: (z * normal).tolist(),
    }
    write_series(tmp_path, volume, PixelSpacing=[1, 1], WindowCenter=500, WindowWidth=1000, **place)
    viewer = make_viewer([tmp_path])
    viewer.dims.set_current_step(0, centre[0])
    assert (white_quadrant(viewer), edge_letters(viewer)) == EXPECTED[plane]
    viewer.close()


@pytest.mark.parametrize("axes", STORAGES[::23])
def test_changing_plane_keeps_the_centre_and_the_zoom(viewer, dock, tmp_path, axes):
    layer, widget, camera = (
        open_marked(viewer, tmp_path / "a.nii", axes),
        dock("Scan view"),
        viewer.scene.camera,
    )
    marker = np.array(layer.data_to_world(marked(axes)[1]))
    picture(viewer)
    camera.center, camera.zoom = (0, *marker[-2:]), 70
    for plane in *PLANES, "Axial":
        widget.planes[plane].native.click()
        canvas = picture(viewer)
        assert canvas[len(canvas) // 2, canvas.shape[1] // 2].min() > 240, plane
        assert (*camera.center[1:], camera.zoom) == pytest.approx((*marker[list(viewer.dims.displayed)], 70))


def caption(viewer):
    picture(viewer)
    return viewer.canvas.overlays["medfilters_bottom_left"].text


@pytest.mark.filterwarnings("ignore:.*(uneven|missing|gap)")
def test_the_slice_s_position_is_shown(viewer, dock, tmp_path):
    heights = -5, -2.5, 0, 4, 8
    volume = np.zeros((5, 8, 8), np.int16)
    write_series(tmp_path, volume, PixelSpacing=[2, 2], ImagePositionPatient=lambda z: [-4, -20, heights[z]])
    viewer.open(tmp_path, **OURS)
    widget = dock("Scan view")
    for z, expected in (1, "I 2.5"), (3, "S 4.0"):
        viewer.dims.set_current_step(0, z)
        assert caption(viewer) == f"Slice at {expected} mm"
    widget.turn("Coronal")
    viewer.dims.set_current_step(1, 2)
    assert caption(viewer) == "Slice at A 16.0 mm"


def test_a_diffusion_volume_s_b_value_is_shown(viewer, dock, tmp_path):
    (tmp_path / "dwi.bval").write_text("0 700 2000")
    (tmp_path / "dwi.bvec").write_text("0 1 0\n0 0 1\n0 0 0")
    (layer,) = viewer.open(save_nifti(tmp_path / "dwi.nii", np.zeros((3, 4, 8, 8), np.int16)), **OURS)
    dock("Scan view")
    mf.filter_layer(layer, "mean_filter")
    for volume, b_value in enumerate((0, 700, 2000)):
        viewer.dims.set_current_step(0, volume)
        assert caption(viewer).splitlines()[1] == f"b = {b_value} s/mm²"


def test_the_command_fills_the_screen(qtbot):
    viewer = make_viewer([])
    try:
        window, (ct,) = main_window(viewer), viewer.layers
        screen = window.screen().availableGeometry()
        qtbot.waitUntil(
            lambda: window.width() > 0.95 * screen.width() and window.height() > 0.9 * screen.height()
        )
        assert viewer.scene.camera.zoom * ct.scale[1] * ct.data.shape[1] > 0.8 * min(viewer.canvas.size)
    finally:
        viewer.close()
