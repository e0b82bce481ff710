"""The rows of the quality tables."""

from numpy.typing import NDArray

from ...core.engine.arrays import grey
from ...core.engine.monitor import share
from ...core.measure.metrics import check_data_range, mse, psnr, snr
from ...core.measure.region_statistics import cnr, region_statistics
from ...core.measure.ssim import ssim
from ...core.measure.uniform_regions import UniformRegion, deviation_in
from ..layers.snapshot import LayerSnapshot
from ..parts.score_table import ScoreRow

_SSIM_SIDE = 11


def against_reference(
    reference: LayerSnapshot,
    image: LayerSnapshot,
    axes: tuple[int, ...],
    mask: NDArray | None,
    data_range: float | None = None,
) -> ScoreRow:
    if image.data.shape != reference.data.shape:
        raise ValueError(
            f"{image.name} has shape {image.data.shape}, "
            f"but the reference {reference.name} has {reference.data.shape}"
        )
    clean = reference.data
    data = image.loaded().data
    where = reference.axes_and_mask(axes, mask)
    data_range = check_data_range(data_range, clean, identical=False)
    with share(0.5):
        row: ScoreRow = {
            "PSNR (dB)": psnr(clean, data, data_range=data_range, mask=where["mask"]),
            "SSIM": None,
            "SNR (dB)": snr(clean, data, mask=where["mask"]),
            "MSE": mse(clean, data, mask=where["mask"]),
            "Data range": data_range,
        }
    if min(reference.shape[axis] for axis in axes) >= _SSIM_SIDE:
        row["SSIM"] = ssim(clean, data, data_range=data_range, axes=where["axes"], mask=where["mask"])
    return row


def without_reference(
    image: LayerSnapshot,
    axes: tuple[int, ...],
    flat: list[UniformRegion],
    region: NDArray | None,
    background: NDArray | None,
) -> ScoreRow:
    """Score an image alone. Noise is measured in `flat`, the input's uniform patches.

    The noise estimator is not used, as its model does not fit filtered noise.
    """
    row: ScoreRow = {"Noise sigma": deviation_in(grey(image.data, image.rgb), axes, flat)}
    if region is not None:
        inside = image.axes_and_mask(axes, region)["mask"]
        statistics = region_statistics(image.data, inside)
        row |= {"Region SNR": statistics.snr, "Region mean": statistics.mean, "Region SD": statistics.std}
        if background is not None:
            outside = image.axes_and_mask(axes, background)["mask"]
            row["CNR"] = cnr(image.data, inside, outside)
    return row
