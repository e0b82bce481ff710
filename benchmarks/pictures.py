"""Make the manual's screenshots and before-and-after pictures: `python -m benchmarks.pictures`."""

import time
from functools import partial
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from matplotlib.figure import Figure
from qtpy.QtWidgets import QApplication

import napari_medfilters as mf
from napari_medfilters.core.measure.uniform_regions import deviation_in, uniform_regions
from napari_medfilters.plugin.figure.figure_dialog import FigureDialog, panels_on_screen
from napari_medfilters.plugin.launch import make_viewer
from napari_medfilters.plugin.layers.regions import add_region_layer
from napari_medfilters.plugin.viewer.napari_internals import PLUGIN, main_window

from .common import SOFT_TISSUE, sample, save_panel

IMAGES = Path(__file__).parents[1] / "docs/images"


def faint_lesions() -> None:
    """Three lesions in the sample CT's liver. The figures are of many more of 5 mm, all over the slice."""
    ct, spacing, contrast = sample("Abdomen CT"), (0.859, 0.859), -22
    lesions = (266, 142, 8), (236, 144, 5), (246, 180, 5)  # Row, column and diameter in mm.
    planted, (y, x) = ct.astype(np.float32), np.indices(ct.shape)
    for row, column, diameter in lesions:
        planted += contrast * np.clip(diameter / 2 / spacing[0] + 0.5 - np.hypot(y - row, x - column), 0, 1)
    filters = {
        "As scanned, with three faint lesions": np.copy,
        "Auto denoise": mf.denoise,
        "Without Keep faint detail": partial(mf.denoise, keep_faint=False),
    }
    panel, flat = Figure((10.5, 4.1), layout="constrained"), uniform_regions(ct, (-2, -1))
    for axes, (title, function) in zip(panel.subplots(1, 3), filters.items(), strict=True):
        result = function(planted)
        found = mf.lesion_test(ct, function, diameter=5, contrast=contrast, spacing=spacing)
        axes.imshow(
            result[310:190:-1, 110:230], "gray", vmin=20, vmax=170, extent=(109.5, 229.5, 190.5, 310.5)
        )
        for row, column, diameter in lesions:
            axes.plot(column - diameter - 2, row, ">", color="gold", markersize=5)
        axes.set(title=title, xticks=[], yticks=[])
        axes.set_xlabel(
            f"Noise {deviation_in(result, (-2, -1), flat):.0f} HU. At 5 mm: "
            f"contrast {100 * found.kept:.0f} %, d′ {found.detectability_after:.1f}"
        )
    panel.savefig(IMAGES / "lesions.jpg", dpi=100, pil_kwargs={"quality": 90})


def before_and_after() -> None:
    ct, mr, xray = sample("Abdomen CT"), sample("Shoulder MR"), sample("Chest X-ray")
    light, dense = (mf.add_salt_and_pepper(ct, density, rng=0) for density in (0.1, 0.8))
    rician, chest = (
        mf.add_rician_noise(mr, 0.06 * np.ptp(mr), rng=0),
        -xray[300:1100, 200:1000].astype(np.float32),
    )
    rows = [
        {"CT as scanned": ct, "Auto denoise": mf.denoise(ct), "Gaussian": mf.gaussian_filter(ct)},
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
    # The sample is stored with its spine at the top.
    rows = [{title: image[350:150:-1, 130:330] for title, image in row.items()} for row in rows]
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
            "CLAHE": mf.clahe(chest),
        }
    )
    save_panel(
        IMAGES / "choosing.jpg", rows, [SOFT_TISSUE] * 3 + [(0, 0.7 * mr.max()), (chest.min(), chest.max())]
    )


def repeats() -> None:
    """An EPI of two volumes, from nibabel's test data."""
    series = mf.read(Path(nibabel.__file__).parent / "tests/data/example4d.nii.gz")[0].data.astype(np.float32)
    box = np.s_[0, 12, ::-1, 16:112]
    plane = series[box]
    results = {
        "Auto denoise": mf.denoise(series, axes=(1, 2, 3)),
        "Denoise series": mf.denoise_series(series),
    }
    shown = {"EPI as scanned": plane} | {title: result[box] for title, result in results.items()}
    removed = {"": plane * np.nan} | {f"Removed by {title}": plane - shown[title] for title in results}
    save_panel(IMAGES / "series.jpg", [shown, removed], [(200, 750), (-25, 25)])


def screenshots() -> None:
    viewer = make_viewer([])
    main_window(viewer).showNormal()
    viewer.window.resize(1366, 740)

    def settle(*jobs: Any) -> None:
        end = time.perf_counter() + 1.5
        while time.perf_counter() < end or any(job.busy for job in jobs):
            QApplication.processEvents()
            time.sleep(0.01)

    def shoot(name: str, centre: tuple[int, int], zoom: float) -> None:
        settle()
        viewer.reset_view()
        viewer.scene.camera.center = ct.data_to_world(centre)
        viewer.scene.camera.zoom *= zoom
        settle()
        main_window(viewer).grab().save(str(IMAGES / name), quality=90)

    (ct,) = viewer.layers
    _, widget = viewer.window.add_plugin_dock_widget(PLUGIN, "Auto denoise")
    widget.preview.value = widget.swipe.value = True
    settle(widget._preview_job)
    shoot("preview.jpg", (250, 183), 3.4)
    widget.preview.value = widget.swipe.value = False

    _, widget = viewer.window.add_plugin_dock_widget(PLUGIN, "Compare")
    widget.region.value = add_region_layer(viewer, ct, "Region")
    widget.region.value.add_ellipses([[[235, 165], [12, 10]]])
    widget.removed.value = True
    widget.apply()
    settle(widget._job)
    shoot("compare.jpg", (250, 225), 3.6)
    widget.leave_grid()

    viewer.layers.select_all()
    viewer.layers.selection.remove(ct)
    viewer.layers.remove_selected()
    mf.filter_layer(ct, mf.denoise)
    _, widget = viewer.window.add_plugin_dock_widget(PLUGIN, "Check a filter")
    widget.apply()
    settle(widget._job)
    shoot("check.jpg", (250, 255), 1.3)

    viewer.scene.camera.center = ct.data_to_world((250, 210))
    viewer.scene.camera.zoom *= 2.2
    (dialog := FigureDialog(main_window(viewer), panels_on_screen(viewer))).show()
    dialog.inset.value = True
    settle(dialog.drawing)
    dialog.grab().save(str(IMAGES / "figure.jpg"), quality=90)
    dialog.reject()

    _, widget = viewer.window.add_plugin_dock_widget(PLUGIN, "Recipe")
    widget.add_step(mf.wavelet_enhance.__name__)
    widget.preview.value = True
    settle(widget._preview_job)
    shoot("recipe.jpg", (250, 225), 2.4)

    viewer.layers.selection.active = ct
    mf.filter_layer(ct, mf.add_salt_and_pepper, density=0.1)
    _, widget = viewer.window.add_plugin_dock_widget(PLUGIN, "Sweep")
    widget.option.value = next(option for option in widget.option.choices if option.is_noise)
    widget.first.value, widget.last.value = 0.1, 0.7
    for function in mf.median_filter, mf.adaptive_median:
        widget.filter.value = function.__name__
        widget.sweep()
        settle(widget._job)
    widget.choose((0, 2))
    settle(widget._preview_job)
    shoot("sweep.jpg", (250, 255), 1.3)
    viewer.close()


if __name__ == "__main__":
    faint_lesions()
    before_and_after()
    screenshots()
    repeats()
