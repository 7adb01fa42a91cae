site_name: gpytorch-phik
site_description: Physics-information-aided Kriging for GPyTorch
use_directory_urls: false # so that the site can be read from the disk
strict: true

nav:
  - Tutorial: index.md
  - gallery.md
  - Guide:
      - models.md
      - runs.md
      - xarray.md
      - inputs.md
      - readings.md
      - time.md
      - predictions.md
      - sensors.md
      - physics.md
      - gpytorch.md
      - botorch.md
      - saving.md
      - troubleshooting.md
  - Background:
      - related.md
      - method.md
      - benchmarks.md
      - paper.md
      - architecture.md
  - API:
      - Index: api.md
      - Ensembles:
          - Ensemble: api/Ensemble.md
          - MultilevelEnsemble: api/MultilevelEnsemble.md
          - LaggedEnsemble: api/LaggedEnsemble.md
      - Models:
          - PhIKGP: api/PhIKGP.md
          - HybridGP: api/HybridGP.md
          - NonlinearGP: api/NonlinearGP.md
          - StationGP: api/StationGP.md
          - Prediction: api/Prediction.md
      - For your own ExactGP:
          - EnsembleMean: api/EnsembleMean.md
          - EmpiricalEnsembleKernel: api/EmpiricalEnsembleKernel.md
          - MLMCKernel: api/MLMCKernel.md
          - LocalizedEnsembleKernel: api/LocalizedEnsembleKernel.md
          - HybridKernel: api/HybridKernel.md
          - EnsembleLikelihood: api/EnsembleLikelihood.md
      - With a model:
          - select_sensors: api/select_sensors.md
          - ActiveLearner: api/ActiveLearner.md
          - cross_validate: api/cross_validate.md
          - check_constraint: api/check_constraint.md
      - Plots and BoTorch:
          - plots: api/plots.md
          - EnsembleSingleTaskGP: api/EnsembleSingleTaskGP.md
      - Errors and warnings:
          - OutOfDomainError: api/OutOfDomainError.md
          - PhIKWarning: api/PhIKWarning.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  # toc.integrate frees the right margin, so that 100 columns of code fit.
  features: [navigation.sections, toc.integrate, content.code.copy]

extra_css: [assets/site.css]
hooks: [docs/hooks/gallery.py, docs/hooks/formulas.py]
exclude_docs: hooks/

markdown_extensions:
  # Formulas are written as on GitHub: $...$ in a line, and ```math for a block.
  - pymdownx.arithmatex:
      generic: true
      inline_syntax: [dollar]
      block_syntax: []
      tex_inline_wrap: ["", ""]
  - pymdownx.superfences:
      custom_fences:
        - name: math
          class: arithmatex
          format: !!python/name:pymdownx.superfences.fence_div_format

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 1
            show_root_heading: true
            show_root_full_path: false
            show_bases: false
            show_source: false
            merge_init_into_class: true
            separate_signature: true
            members_order: source
            group_by_category: false # keeps the order of a page's `members`
            line_length: 88
            filters: ["!^_", "!_extra_state$", "!^forward$"]
            docstring_section_style: list
            docstring_options:
              warn_unknown_params: false # several may share a line
              warn_missing_types: false
