# `make docs` builds this. It first stages the package, with datamodules/ inside it, where `paths` points.
site_name: solarnets
site_dir: build/site
use_directory_urls: false  # so that the pages also open from the disk
exclude_docs: |
  *.py
  !forecast_onnx.py
hooks: [docs/hooks.py]

theme:
  name: mkdocs
  highlightjs: false  # it would be fetched from another site
  navigation_depth: 3

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Home: index.md
  - Operate:
      - Tutorial: tutorial.md
      - From Python: python.md
      - The pretrained model: pretrained.md
      - Tomorrow, with a weather model: weather.md
      - Formats and checks: data.md
      - PV plants: plants.md
      - Grids and members: grids.md
      - Deployment: deployment.md
      - When things go wrong: conditions.md
      - Exports: exports.md
      - Drops and energy: decisions.md
  - Research:
      - Runs and scores: runs.md
      - The nowcaster: nowcaster.md
      - Sensor networks: network.md
      - Kernel learners: kernels.md
      - Infrared cameras: infrared.md
      - All-sky cameras: all-sky.md
      - Estimates and cloud types: estimation.md
      - Satellite fields: satellite.md
      - Blending: blending.md
      - A model of your own: own-model.md
      - Sweeps and clusters: clusters.md
      - Benchmarks: benchmarks.md
  - Reference:
      - Configuration: configuration.md
      - API reference: api.md
      - Architecture: architecture.md
      - Glossary: glossary.md

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [build/staged]
          options:
            allow_inspection: false  # read the source, and never import it
            docstring_style: google
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
