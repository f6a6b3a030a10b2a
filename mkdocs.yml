site_name: scd_dl
site_description: Train, audit and run models that predict sudden cardiac death from ECG. Research software.
use_directory_urls: false
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
extra_css: [site.css]
hooks:
  - scripts/site_pages.py
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            merge_init_into_class: true
            heading_level: 2
            docstring_options:
              warn_unknown_params: false
              warn_missing_types: false
              returns_multiple_items: false
              returns_named_value: false
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.magiclink
  - toc:
      permalink: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - Home: index.md
  - Installing: install.md
  - Score a recording:
      - tutorials/score.md
      - inference.md
      - report.md
      - encoder.md
      - formats.md
  - Train the papers' methods:
      - training.md
      - gpu.md
      - cohorts.md
      - outcomes.md
      - methods/sae.md
      - methods/sparse.md
      - methods/csscht.md
      - methods/hrv.md
  - Train your own network:
      - tutorials/backbone.md
      - methods/resnet.md
      - tutorials/layers.md
      - extending.md
  - Study survival:
      - tutorials/survival.md
      - methods/survival.md
  - Validate elsewhere:
      - tutorials/train.md
      - evaluation.md
  - Results:
      - results.md
      - rebuilding.md
      - performance.md
  - Our other methods:
      - methods/transfer.md
      - methods/rhythm.md
      - methods/fusion.md
      - methods/trend.md
      - methods/endtoend.md
  - Model cards:
      - transfer-v2: checkpoints/transfer-v2/card.md
      - encoder-v2: checkpoints/encoder-v2/card.md
      - rhythm: checkpoints/rhythm/card.md
      - transfer: checkpoints/transfer/card.md
      - encoder: checkpoints/encoder/card.md
      - fusion: checkpoints/fusion/card.md
  - Reference:
      - glossary.md
      - api/scoring.md
      - api/formats.md
      - api/training.md
      - api/evaluation.md
      - api/nn.md
  - The project:
      - CHANGELOG.md
      - CONTRIBUTING.md
