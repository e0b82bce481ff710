"""Make the manual's screenshots and before-and-after pictures: `python -m benchmarks.pictures`."""

import time
from pathlib import Path
from typing import Any

import numpy as np
from qtpy.QtWidgets import QApplication

import napari_medfilters as mf
from napari_medfilters.plugin.launch import make_viewer

from .common import SOFT_TISSUE, sample, save_panel

IMAGES = Path(__file__).parents[1] / "docs/images"


def before_and_after() -> None:
    ct, mr, xray = sample("Abdomen CT"), sample("Shoulder MR"), sample("Chest X-ray")
    light, dense = (mf.add_salt_and_pepper(ct, density, rng=0) for density in (0.1, 0.8))
    rician, chest = (
        mf.add_rician_noise(mr, 0.06 * np.ptp(mr), rng=0),
        -xray[300:1100, 200:1000].astype(np.float32),
    )
    rows = [
        {"CT as scanned": ct, "Auto denoise": mf.denoise(ct), "Perona-Malik": mf.perona_malik(ct)},
        {
            "10 % impulses": light,
            "Adaptive median": mf.adaptive_median(light),
            "Repair impulses": mf.repair_impulses(light),
        },
        {
            "80 % impulses": dense,
            "Adaptive median, 15": mf.adaptive_median(dense, 15),
            "Repair impulses": mf.repair_impulses(dense),
        },
    ]
    rows = [{title: image[150:350, 130:330] for title, image in row.items()} for row in rows]
    results = {
        "MR, Rician noise": rician,
        "Auto denoise": mf.denoise(rician),
        "Catté diffusion": mf.catte_diffusion(rician),
    }
    rows.append({title: image[250:550, 130:430] for title, image in results.items()})
    rows.append(
        {
            "X-ray": chest,
            "Wavelet, gain 2, 5 levels": mf.wavelet_enhance(chest, 2, levels=5),
            "Equalised": mf.equalize_histogram(chest),
        }
    )
    save_panel(
        IMAGES / "choosing.jpg", rows, [SOFT_TISSUE] * 3 + [(0, 0.7 * mr.max()), (chest.min(), chest.max())]
    )


def screenshots() -> None:
    viewer = make_viewer([])
    viewer.window.resize(1280, 800)

    def settle(*jobs: Any) -> None:
        end = time.perf_counter() + 0.7
        while time.perf_counter() < end or any(job.busy for job in jobs):
            QApplication.processEvents()
            time.sleep(0.01)

    def dock(name: str) -> Any:
        for other in list(viewer.window.dock_widgets.values()):
            viewer.window.remove_dock_widget(other.native)
        return viewer.window.add_plugin_dock_widget("napari-medfilters", name)[1]

    def shoot(name: str, zoom: float = 1.7) -> None:
        settle()
        viewer.reset_view()
        viewer.scene.camera.zoom *= zoom
        settle()
        viewer.window._qt_window.grab().save(str(IMAGES / name), quality=88)

    (ct,) = viewer.layers
    mf.filter_layer(
        mf.filter_layer(ct, "add_gaussian_noise", sigma=40, rng=0), "add_salt_and_pepper", density=0.1, rng=0
    )
    viewer.layers[1].visible, viewer.layers[2].name = False, "Noisy CT"
    (widget := dock("Compare")).reference.value = ct
    widget.filters.value = ["denoise", "median_filter", "adaptive_median"]
    widget.apply()
    settle(widget._job)
    shoot("compare.jpg")
    widget.leave_grid()

    viewer.layers.selection.active = viewer.layers["Noisy CT"]
    widget = dock("Auto denoise")
    corners = np.array([[150, 130], [150, 260], [350, 260], [350, 130]])
    style = {"face_color": "transparent", "edge_color": "yellow", "scale": ct.scale, "units": ct.units}
    widget.region.value, widget.preview.value = (
        viewer.add_shapes([corners], shape_type="ellipse", **style),
        True,
    )
    settle(widget._preview_job)
    shoot("preview.jpg")
    viewer.close()


if __name__ == "__main__":
    before_and_after()
    screenshots()
