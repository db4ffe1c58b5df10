site_name: qeegnet
site_description: Train, compare and deploy hybrid quantum-classical EEG decoders

theme:
  name: material
  font: false  # so that a page asks no other server for anything
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
extra_css: [site/extra.css]

hooks: [docs/site/pages.py]
exclude_docs: |
  site/*.py
  __pycache__
watch: [README.md, examples, qeegnet]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_options: {warnings: false}  # tests/test_docstrings.py checks them
            docstring_section_style: list
            heading_level: 2
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

markdown_extensions:
  - pymdownx.highlight:
      extend_pygments_lang: [{name: console, lang: sh}]
  - pymdownx.magiclink
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn

nav:
  - Start:
      - Overview: index.md
      - tutorial.md
      - paper.md
      - accuracy.md
      - limits.md
  - Data:
      - your-data.md
      - own-reading.md
      - datasets.md
  - Training:
      - training.md
      - comparing.md
      - sweeps.md
      - scaling.md
      - python.md
      - lightning.md
  - Models:
      - model.md
      - pretrained.md
      - circuits.md
      - hybrids.md
      - own-circuits.md
      - own-parts.md
      - backends.md
      - pipelines.md
  - Other methods:
      - methods/vqc.md
      - methods/density-matrix.md
      - methods/eigenvalues.md
      - methods/agate.md
  - Using a model:
      - deployment.md
      - live.md
  - Reference:
      - settings.md
      - files.md
      - upgrading.md
      - performance.md
      - examples.md
      - api/qeegnet.md
      - api/qeegnet.models.md
      - api/qeegnet.quantum.md
      - api/qeegnet.features.md
  - Developing:
      - architecture.md
      - contributing.md
      - licence.md
