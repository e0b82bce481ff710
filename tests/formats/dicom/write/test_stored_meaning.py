"""What a header says of stored values stays true when they are encoded anew."""

import numpy as np
import pydicom
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pydicom import uid
from pydicom.pixels import apply_modality_lut

import napari_medfilters as mf
from tests.formats.dicom.builders import item, make_image, ramp, rewritten, save, write_enhanced, write_series
from tests.formats.dicom.converter import assert_converts_alike, dcm2niix, voxels
from tests.formats.dicom.makers import PHILIPS_MR, PHILIPS_PET, add_private, save_all

PLANE = ramp(6, 7, dtype="u2") * 20
CHANGES = {"unchanged": np.copy, "whole": lambda data: data[::-1], "float": lambda data: data * 0.9 + 0.37}


def mapping(**attributes):
    return item(
        RealWorldValueFirstValueMapped=0, RealWorldValueLastValueMapped=4095, LUTLabel="T1", **attributes
    )


def mapped(dataset, stored):
    (line,) = dataset.RealWorldValueMappingSequence
    assert line.RealWorldValueFirstValueMapped <= stored.min()
    assert stored.max() <= line.RealWorldValueLastValueMapped
    return stored * line.RealWorldValueSlope + line.RealWorldValueIntercept


def with_suv_factor(units, slope):
    source = make_image(PLANE, "PT", Units=units, RescaleSlope=slope, RescaleIntercept=0)
    return add_private(source, PHILIPS_PET, 0x00, "DS", "0.003")


def suv_of(dataset):
    """From stored values, and by QIBA's formula from rescaled ones."""
    stored = dataset.pixel_array * float(dataset[0x7053, 0x1000].value)
    return stored, stored * float(dataset.RescaleSlope)


@pytest.mark.parametrize("change", [*CHANGES.values(), lambda data: data - 70.3])
@pytest.mark.parametrize("slope", [1, 1.5])
def test_counts_give_their_suv_by_both_formulas(tmp_path, slope, change):
    stored, rescaled = suv_of(rewritten(tmp_path, with_suv_factor("CNTS", slope), change, same_units=True))
    for suv in stored * slope, rescaled:
        assert_allclose(suv, change(PLANE * slope) * 0.003, atol=0.003 * slope * 0.5001)


@pytest.mark.parametrize("change", CHANGES)
def test_in_becquerels_stored_value_times_factor_is_still_suv(tmp_path, change):
    stored, _ = suv_of(rewritten(tmp_path, with_suv_factor("BQML", 1.5), CHANGES[change], same_units=True))
    assert_allclose(stored, CHANGES[change](PLANE * 1.5) / 1.5 * 0.003, atol=3e-5)


def test_counts_beyond_16_bits_keep_qibas_suv_with_a_warning(tmp_path):
    with pytest.warns(mf.DicomWarning, match="holds for rescaled values"):
        new = rewritten(tmp_path, with_suv_factor("CNTS", 1), lambda data: data * 100.0, same_units=True)
    assert_allclose(suv_of(new)[1], PLANE * 0.3, atol=0.003)


def test_a_real_philips_pet_keeps_its_suv(corpus, tmp_path):
    (scan,) = mf.read(corpus / "vendor/philips_pet_counts")
    files = mf.write(tmp_path / "out", scan.data * 0.999, scan)
    assert np.max([suv_of(pydicom.dcmread(file)) for file in files], axis=(0, 2, 3)) == pytest.approx(
        [3.996] * 2
    )


@pytest.mark.parametrize("change", CHANGES)
def test_philips_scales_of_magnitude_and_phase(tmp_path, change):
    datasets = []
    for kind, slope, intercept, scale in ("M", 3.9, 0, 0.002), ("P", 1.53455, -3142, 651.74):
        terms = {"ImageType": ["ORIGINAL", "PRIMARY", f"{kind}_FFE", kind, "FFE"], "Manufacturer": "Philips"}
        dataset = make_image(PLANE * 4, "MR", RescaleSlope=slope, RescaleIntercept=intercept, **terms)
        datasets.append(add_private(dataset, PHILIPS_MR, 0x0E, "FL", scale))
    files = save_all(datasets, tmp_path / "in")
    (scan,) = mf.read(files)
    data = np.stack([CHANGES[change](plane) for plane in scan.data])
    ours = dcm2niix(mf.write(tmp_path / "out", data, scan, same_units=True), tmp_path)
    assert_converts_alike(ours, dcm2niix(files, tmp_path), same_voxels=change == "unchanged")
    for name, expected in ("s.nii", data[0] / (3.9 * 0.002)), ("s_ph.nii", data[1] / (1.53455 * 651.74)):
        assert_allclose(voxels(ours[name])[:, ::-1, 0].T, expected, atol=3e-4 * np.ptp(expected))


@pytest.mark.parametrize("change", CHANGES)
def test_real_world_value_mapping_of_a_classic_image(tmp_path, change):
    line = [mapping(RealWorldValueSlope=0.25, RealWorldValueIntercept=7.0)]
    source = make_image(PLANE, RescaleSlope=2, RescaleIntercept=-100, RealWorldValueMappingSequence=line)
    new = rewritten(tmp_path, source, CHANGES[change], same_units=True)
    expected = (CHANGES[change](PLANE * 2.0 - 100) + 100) / 2 * 0.25 + 7
    assert_allclose(mapped(new, new.pixel_array), expected, atol=0.01)


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("sop_class", ["EnhancedCT", "EnhancedMR", "EnhancedPET"])
def test_a_shared_mapping_stays_true_for_frames_of_different_slopes(tmp_path, sop_class, change):
    kind = {"SOPClassUID": getattr(uid, f"{sop_class}ImageStorage")}
    source = pydicom.dcmread(
        write_enhanced(tmp_path / "a", np.stack([PLANE] * 2), [0, 5], slopes=[1, 3], **kind)
    )
    line = mapping(RealWorldValueSlope=0.5, RealWorldValueIntercept=0.0)
    source.SharedFunctionalGroupsSequence[0].RealWorldValueMappingSequence = [line]

    def changed(data):
        return np.stack([CHANGES[change](plane + 1024.0) - 1024 for plane in data])

    new = rewritten(tmp_path, source, changed, same_units=True)
    for groups, stored, slope in zip(
        new.PerFrameFunctionalGroupsSequence, new.pixel_array, [1, 3], strict=True
    ):
        groups = (
            groups if "RealWorldValueMappingSequence" in groups else new.SharedFunctionalGroupsSequence[0]
        )
        assert_allclose(mapped(groups, stored), CHANGES[change](PLANE * slope) / slope * 0.5, atol=0.02)


def test_a_mapping_by_table_keeps_the_steps_of_its_source(tmp_path):
    table = mapping(RealWorldValueLUTData=np.sqrt(np.arange(4096.0)).tolist())
    source = make_image(PLANE, "MR", RealWorldValueMappingSequence=[table])
    new = rewritten(tmp_path, source, CHANGES["float"], same_units=True)
    (table,) = new.RealWorldValueMappingSequence
    found = np.take(table.RealWorldValueLUTData, new.pixel_array - table.RealWorldValueFirstValueMapped)
    assert_allclose(found**2, CHANGES["float"](PLANE), atol=0.5)


def test_all_of_it_goes_when_the_units_change(tmp_path):
    line = [mapping(RealWorldValueSlope=0.25, RealWorldValueIntercept=7.0)]
    source = make_image(PLANE, "PT", RescaleSlope=1, RescaleIntercept=0, RealWorldValueMappingSequence=line)
    source.add_new("PixelPaddingValue", "US", 0)
    add_private(source, PHILIPS_PET, 0x00, "DS", "0.003")
    add_private(source, PHILIPS_MR, 0x0E, "FL", 2.0)
    add_private(source, PHILIPS_MR, 0x20, "SL", 5)
    new = rewritten(tmp_path, source, mf.stretch_contrast)
    assert not {"RealWorldValueMappingSequence", "PixelPaddingValue"} & set(new.dir())
    assert [tag in new for tag in (0x70531000, 0x2005100E, 0x20051020)] == [False, False, True]


@pytest.mark.parametrize("change", [np.copy, lambda data: np.where(data > -900, data + 0.3, data)])
def test_a_padding_range_covers_the_same_pixels(tmp_path, change):
    source = make_image(PLANE, RescaleIntercept=-1024)
    source.add_new("PixelPaddingValue", "US", 0)
    source.add_new("PixelPaddingRangeLimit", "US", 100)
    new = rewritten(tmp_path, source, change, same_units=True)
    is_padding = (new.pixel_array >= new.PixelPaddingValue) & (new.pixel_array <= new.PixelPaddingRangeLimit)
    assert_array_equal(is_padding, PLANE <= 100)


def table_item(entries, first=0, **attributes):
    table = item(**attributes)
    table.add_new("LUTDescriptor", "US", [len(entries), first, 16])
    table.add_new("LUTData", "OW", entries.astype("<u2").tobytes())
    return table


@pytest.mark.filterwarnings("ignore:.*no pixel spacing")
@pytest.mark.parametrize("change", CHANGES)
def test_an_angiogram_says_log_only_while_it_has_its_table(tmp_path, change):
    entries = np.rint(np.exp(np.arange(1024) / 100)).astype("u2")
    source = make_image(
        PLANE,
        "XA",
        SOPClassUID=uid.XRayAngiographicImageStorage,
        BitsStored=10,
        PixelIntensityRelationship="LOG",
        ModalityLUTSequence=[table_item(entries, ModalityLUTType="US")],
    )
    new = rewritten(tmp_path, source, CHANGES[change], same_units=True)
    assert (new.PixelIntensityRelationship, "ModalityLUTSequence" in new) == (
        ("LOG", True) if change == "unchanged" else ("LIN", False)
    )
    assert_allclose(apply_modality_lut(new.pixel_array, new), CHANGES[change](entries[PLANE]), atol=0.03)


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("modality", ["CR", "DX"])
def test_a_voi_table_stays_while_the_units_do(tmp_path, modality, change):
    source = make_image(PLANE, modality, VOILUTSequence=[table_item(np.arange(900) * 7, first=10)])
    (table,) = rewritten(tmp_path, source, CHANGES[change], same_units=True).VOILUTSequence
    assert (list(table.LUTDescriptor), table.LUTData) == ([900, 10, 16], source.VOILUTSequence[0].LUTData)
    (tmp_path / "out.dcm").unlink()
    assert "VOILUTSequence" not in rewritten(tmp_path, source, mf.equalize_histogram, same_units=False)


def with_palette(dataset, colours, first=0, order="<"):
    for name, entries in zip(("Red", "Green", "Blue"), colours.T, strict=True):
        dataset.add_new(f"{name}PaletteColorLookupTableDescriptor", "US", [len(entries), first, 16])
        dataset.add_new(f"{name}PaletteColorLookupTableData", "OW", entries.astype(f"{order}u2").tobytes())
    return dataset


def test_a_supplemental_palette_colours_the_same_values(tmp_path):
    colours = np.arange(1200).reshape(400, 3) * 50
    source = with_palette(make_image(PLANE, "MR"), colours, first=500)
    new = rewritten(tmp_path, source, lambda data: data + 0.1, same_units=True)
    index = new.pixel_array.astype(int) - new.RedPaletteColorLookupTableDescriptor[1]
    assert_array_equal(index >= 0, PLANE >= 500)
    reds = np.frombuffer(new.RedPaletteColorLookupTableData, "<u2")
    assert_array_equal(reds[index[index >= 0]], colours[PLANE[PLANE >= 500] - 500, 0])


@pytest.mark.parametrize("order", "<>")
def test_a_palette_of_16_bit_entries_in_either_byte_order(tmp_path, order):
    stored = ramp(6, 8, dtype="u1")
    colours = np.random.default_rng(0).integers(0, 2**16, (256, 3))
    source = with_palette(
        make_image(stored, "OT", PhotometricInterpretation="PALETTE COLOR"), colours, 0, order
    )
    if order == ">":
        source.file_meta.TransferSyntaxUID = uid.ExplicitVRBigEndian
    (scan,) = mf.read(save(source, tmp_path / "a"))
    for each in scan, *mf.read(mf.write(tmp_path / "b.dcm", scan.data, scan)):
        assert_array_equal(each.data, colours[stored] >> 8)


@pytest.mark.filterwarnings("ignore::napari_medfilters.DicomWarning")
def test_floats_on_uneven_slices_can_still_be_resampled(tmp_path):
    files = write_series(tmp_path / "in", ramp(5, 6, 7), ImagePositionPatient=lambda z: [0, 0, z + z // 3])
    (scan,) = mf.read(files)
    written = mf.write(tmp_path / "out", scan.data * 1.01, scan)
    assert_allclose(mf.read(written)[0].data, scan.data * 1.01, atol=0.002)
    ours = dcm2niix(written, tmp_path)
    assert_converts_alike(ours, dcm2niix(files, tmp_path), same_voxels=False)
    assert "s_Eq_1.nii" in ours


def test_mappings_of_neighbouring_ranges_leave_no_gap(tmp_path):
    lines = [mapping(RealWorldValueSlope=slope, RealWorldValueIntercept=0.0) for slope in (1.0, 2.0)]
    lines[0].RealWorldValueLastValueMapped = 399
    lines[1].RealWorldValueFirstValueMapped = 400
    source = make_image(PLANE, RealWorldValueMappingSequence=lines)
    lower, upper = rewritten(
        tmp_path, source, CHANGES["float"], same_units=True
    ).RealWorldValueMappingSequence
    assert upper.RealWorldValueFirstValueMapped == lower.RealWorldValueLastValueMapped + 1
