name: napari-medfilters
# Equal to the name, or the menu and add_plugin_dock_widget would each open a copy of a widget.
display_name: napari-medfilters
categories: [Image Processing, IO, Measurement]

contributions:
  commands:
    - id: napari-medfilters.denoise
      title: Auto denoise
      python_name: napari_medfilters.plugin.filtering:denoise
    - id: napari-medfilters.denoise_series
      title: Denoise series
      python_name: napari_medfilters.plugin.filtering:denoise_series
    - id: napari-medfilters.gaussian_filter
      title: Gaussian
      python_name: napari_medfilters.plugin.filtering:gaussian_filter
    - id: napari-medfilters.mean_filter
      title: Mean
      python_name: napari_medfilters.plugin.filtering:mean_filter
    - id: napari-medfilters.median_filter
      title: Median
      python_name: napari_medfilters.plugin.filtering:median_filter
    - id: napari-medfilters.adaptive_median
      title: Adaptive median
      python_name: napari_medfilters.plugin.filtering:adaptive_median
    - id: napari-medfilters.fuzzy_median
      title: Fuzzy median
      python_name: napari_medfilters.plugin.filtering:fuzzy_median
    - id: napari-medfilters.isodata_median
      title: ISODATA median
      python_name: napari_medfilters.plugin.filtering:isodata_median
    - id: napari-medfilters.repair_impulses
      title: Repair impulses
      python_name: napari_medfilters.plugin.filtering:repair_impulses
    - id: napari-medfilters.nl_means
      title: Non-local means
      python_name: napari_medfilters.plugin.filtering:nl_means
    - id: napari-medfilters.perona_malik
      title: Perona-Malik diffusion
      python_name: napari_medfilters.plugin.filtering:perona_malik
    - id: napari-medfilters.catte_diffusion
      title: Catté diffusion
      python_name: napari_medfilters.plugin.filtering:catte_diffusion
    - id: napari-medfilters.morphological_diffusion
      title: Morphological diffusion
      python_name: napari_medfilters.plugin.filtering:morphological_diffusion
    - id: napari-medfilters.multiscale_morphology
      title: Multi-scale morphology
      python_name: napari_medfilters.plugin.filtering:multiscale_morphology
    - id: napari-medfilters.clahe
      title: CLAHE
      python_name: napari_medfilters.plugin.filtering:clahe
    - id: napari-medfilters.equalize_histogram
      title: Equalise histogram
      python_name: napari_medfilters.plugin.filtering:equalize_histogram
    - id: napari-medfilters.stretch_contrast
      title: Stretch contrast
      python_name: napari_medfilters.plugin.filtering:stretch_contrast
    - id: napari-medfilters.wavelet_enhance
      title: Wavelet enhancement
      python_name: napari_medfilters.plugin.filtering:wavelet_enhance
    - id: napari-medfilters.remove_ringing
      title: Remove ringing
      python_name: napari_medfilters.plugin.filtering:remove_ringing
    - id: napari-medfilters.correct_bias
      title: Correct shading
      python_name: napari_medfilters.plugin.filtering:correct_bias
    - id: napari-medfilters.add_noise
      title: Add noise
      python_name: napari_medfilters.plugin.filtering.noise_docks:AddNoise
    - id: napari-medfilters.estimate_noise
      title: Estimate noise
      python_name: napari_medfilters.plugin.filtering.noise_docks:EstimateNoise
    - id: napari-medfilters.quality_metrics
      title: Quality metrics
      python_name: napari_medfilters.plugin.compare.quality_dock:QualityMetrics
    - id: napari-medfilters.compare
      title: Compare
      python_name: napari_medfilters.plugin.compare.compare_dock:Compare
    - id: napari-medfilters.sweep
      title: Sweep
      python_name: napari_medfilters.plugin.sweep.sweep_dock:Sweep
    - id: napari-medfilters.scan_view
      title: Scan view
      python_name: napari_medfilters.plugin.scan_view.scan_view_dock:ScanView
    - id: napari-medfilters.measure
      title: Measure
      python_name: napari_medfilters.plugin.compare.measure_dock:Measure
    - id: napari-medfilters.check_filter
      title: Check a filter
      python_name: napari_medfilters.plugin.check.check_dock:CheckFilter
    - id: napari-medfilters.ct_windows
      title: CT windows
      python_name: napari_medfilters.plugin.scan_view.scan_view_dock:CtWindows
    - id: napari-medfilters.recipe
      title: Recipe
      python_name: napari_medfilters.plugin.recipe.recipe_dock:Recipes
    - id: napari-medfilters.batch
      title: Batch
      python_name: napari_medfilters.plugin.recipe.batch_dock:Batch
    - id: napari-medfilters.read
      title: Read DICOM, NIfTI and other scans
      python_name: napari_medfilters.plugin.files.napari_io:get_reader
    - id: napari-medfilters.write
      title: Write DICOM, NIfTI and other scans
      python_name: napari_medfilters.plugin.files.napari_io:write_layer
    - id: napari-medfilters.open_files
      title: Open DICOM, NIfTI or NRRD…
      python_name: napari_medfilters.plugin.files.opening:open_files
    - id: napari-medfilters.open_folder
      title: Open DICOM folder…
      python_name: napari_medfilters.plugin.files.opening:open_folder
    - id: napari-medfilters.save_as
      title: Save scan as…
      python_name: napari_medfilters.plugin.files.saving:save_selected
    - id: napari-medfilters.save_figure
      title: Save figure…
      python_name: napari_medfilters.plugin.figure.figure_dialog:save_figure
    - id: napari-medfilters.sample_ct
      title: Abdomen CT
      python_name: napari_medfilters.plugin.files.napari_io:sample_ct
    - id: napari-medfilters.sample_mr
      title: Shoulder MR
      python_name: napari_medfilters.plugin.files.napari_io:sample_mr
    - id: napari-medfilters.sample_xray
      title: Chest X-ray
      python_name: napari_medfilters.plugin.files.napari_io:sample_xray

  widgets:
    - {command: napari-medfilters.denoise, display_name: Auto denoise}
    - {command: napari-medfilters.denoise_series, display_name: Denoise series}
    - {command: napari-medfilters.gaussian_filter, display_name: Gaussian}
    - {command: napari-medfilters.mean_filter, display_name: Mean}
    - {command: napari-medfilters.median_filter, display_name: Median}
    - {command: napari-medfilters.adaptive_median, display_name: Adaptive median}
    - {command: napari-medfilters.fuzzy_median, display_name: Fuzzy median}
    - {command: napari-medfilters.isodata_median, display_name: ISODATA median}
    - {command: napari-medfilters.repair_impulses, display_name: Repair impulses}
    - {command: napari-medfilters.nl_means, display_name: Non-local means}
    - {command: napari-medfilters.perona_malik, display_name: Perona-Malik diffusion}
    - {command: napari-medfilters.catte_diffusion, display_name: Catté diffusion}
    - {command: napari-medfilters.morphological_diffusion, display_name: Morphological diffusion}
    - {command: napari-medfilters.multiscale_morphology, display_name: Multi-scale morphology}
    - {command: napari-medfilters.clahe, display_name: CLAHE}
    - {command: napari-medfilters.equalize_histogram, display_name: Equalise histogram}
    - {command: napari-medfilters.stretch_contrast, display_name: Stretch contrast}
    - {command: napari-medfilters.wavelet_enhance, display_name: Wavelet enhancement}
    - {command: napari-medfilters.remove_ringing, display_name: Remove ringing}
    - {command: napari-medfilters.correct_bias, display_name: Correct shading}
    - {command: napari-medfilters.add_noise, display_name: Add noise}
    - {command: napari-medfilters.estimate_noise, display_name: Estimate noise}
    - {command: napari-medfilters.quality_metrics, display_name: Quality metrics}
    - {command: napari-medfilters.compare, display_name: Compare}
    - {command: napari-medfilters.sweep, display_name: Sweep}
    - {command: napari-medfilters.check_filter, display_name: Check a filter}
    - {command: napari-medfilters.scan_view, display_name: Scan view}
    - {command: napari-medfilters.measure, display_name: Measure}
    - {command: napari-medfilters.ct_windows, display_name: CT windows}
    - {command: napari-medfilters.recipe, display_name: Recipe}
    - {command: napari-medfilters.batch, display_name: Batch}

  submenus:
    - {id: napari-medfilters/smooth, label: Smooth}
    - {id: napari-medfilters/impulses, label: Remove impulses}
    - {id: napari-medfilters/edges, label: Smooth within edges}
    - {id: napari-medfilters/contrast, label: Enhance contrast}

  menus:
    napari/layers/filter:
      - {command: napari-medfilters.denoise, group: 1_denoise@1}
      - {command: napari-medfilters.denoise_series, group: 1_denoise@2}
      - {submenu: napari-medfilters/smooth, group: 2_by_job@1}
      - {submenu: napari-medfilters/impulses, group: 2_by_job@2}
      - {submenu: napari-medfilters/edges, group: 2_by_job@3}
      - {submenu: napari-medfilters/contrast, group: 2_by_job@4}
      - {command: napari-medfilters.remove_ringing, group: 4_mr@1}
      - {command: napari-medfilters.correct_bias, group: 4_mr@2}
      - {command: napari-medfilters.add_noise, group: 5_choose@1}
      - {command: napari-medfilters.compare, group: 5_choose@2}
      - {command: napari-medfilters.sweep, group: 5_choose@3}
      - {command: napari-medfilters.recipe, group: 6_repeat@1}
      - {command: napari-medfilters.batch, group: 6_repeat@2}
    napari-medfilters/smooth:
      - {command: napari-medfilters.gaussian_filter, group: smooth@1}
      - {command: napari-medfilters.mean_filter, group: smooth@2}
    napari-medfilters/impulses:
      - {command: napari-medfilters.median_filter, group: impulses@1}
      - {command: napari-medfilters.adaptive_median, group: impulses@2}
      - {command: napari-medfilters.fuzzy_median, group: impulses@3}
      - {command: napari-medfilters.isodata_median, group: impulses@4}
      - {command: napari-medfilters.repair_impulses, group: impulses@5}
    napari-medfilters/edges:
      - {command: napari-medfilters.nl_means, group: edges@1}
      - {command: napari-medfilters.perona_malik, group: edges@2}
      - {command: napari-medfilters.catte_diffusion, group: edges@3}
      - {command: napari-medfilters.morphological_diffusion, group: edges@4}
      - {command: napari-medfilters.multiscale_morphology, group: edges@5}
    napari-medfilters/contrast:
      - {command: napari-medfilters.clahe, group: contrast@1}
      - {command: napari-medfilters.equalize_histogram, group: contrast@2}
      - {command: napari-medfilters.stretch_contrast, group: contrast@3}
      - {command: napari-medfilters.wavelet_enhance, group: contrast@4}
    napari/layers/measure:
      - {command: napari-medfilters.measure, group: measure@1}
      - {command: napari-medfilters.estimate_noise, group: measure@2}
      - {command: napari-medfilters.quality_metrics, group: measure@3}
      - {command: napari-medfilters.check_filter, group: measure@4}
    napari/layers/visualize:
      - command: napari-medfilters.scan_view
      - command: napari-medfilters.ct_windows
    napari/file/io_utilities:
      - command: napari-medfilters.open_files
      - command: napari-medfilters.open_folder
      - command: napari-medfilters.save_as
      - command: napari-medfilters.save_figure

  readers:
    - command: napari-medfilters.read
      accepts_directories: true
      # The last three lines match names without an extension. napari lower-cases patterns, so "[@-[]" stands
      # for a capital letter, as at the end of DICOMDIR. On Windows it lower-cases the whole path too.
      filename_patterns: [
        "*.nii", "*.nii.gz", "*.nii?*.gz", "*.hdr", "*.img", "*.hdr.gz", "*.img.gz", "*.nrrd", "*.nhdr",
        "*.mgz", "*.mgh", "*.mgh.gz", "*.mha", "*.mhd", "*.zip",
        "*.dcm", "*.dicom", "*.dic", "*.ima", "*.dcm.gz", "*.dicom.gz", "*.ima.gz", "*[0-9].gz",
        "*[0-9][0-9]", "*.[0-9]", "*[@-[][0-9]", "*[@-[]",
        "*dicomdir", "*[!.][!.][!.][a-z][0-9]", "[a-z][0-9]", "[a-z][a-z][0-9]", "[a-z][a-z][a-z][0-9]",
        '*\[a-z][0-9]', '*\[a-z][a-z][0-9]',
      ]

  writers:
    - command: napari-medfilters.write
      display_name: DICOM
      layer_types: [image]
      filename_extensions: [.dcm]
    - command: napari-medfilters.write
      display_name: NIfTI
      layer_types: [image]
      filename_extensions: [.nii.gz, .nii]
    - command: napari-medfilters.write
      display_name: NRRD
      layer_types: [image]
      filename_extensions: [.nrrd]
    - command: napari-medfilters.write
      display_name: Analyze or NIfTI pair
      layer_types: [image]
      filename_extensions: [.hdr]
    - command: napari-medfilters.write
      display_name: MGH
      layer_types: [image]
      filename_extensions: [.mgz, .mgh]
    - command: napari-medfilters.write
      display_name: MetaImage
      layer_types: [image]
      filename_extensions: [.mha, .mhd]
    - command: napari-medfilters.write
      display_name: NIfTI, NRRD, MGH or MetaImage
      layer_types: [labels]
      filename_extensions: [.nii.gz, .nii, .nrrd, .hdr, .mgz, .mgh, .mha, .mhd]

  sample_data:
    - {command: napari-medfilters.sample_ct, key: ct, display_name: Abdomen CT}
    - {command: napari-medfilters.sample_mr, key: mr, display_name: Shoulder MR}
    - {command: napari-medfilters.sample_xray, key: xray, display_name: Chest X-ray}
