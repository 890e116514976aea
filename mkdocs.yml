site_name: cpjax
site_description: CP low-rank regression and autoregression of tensor time series, in JAX

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

markdown_extensions:
  - tables
  - pymdownx.superfences
  - toc:
      permalink: true

hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/

validation:
  anchors: warn
  omitted_files: warn

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_source: false
            show_root_heading: true
            members_order: __all__
            inherited_members: true

nav:
  - index.md
  - Guides:
      - reading-data.md
      - fitting.md
      - real-panels.md
      - selecting.md
      - uncertainty.md
      - dynamics.md
      - plotting.md
      - saving.md
      - theory.md
      - monte-carlo.md
      - scaling-out.md
      - transforms.md
      - baselines.md
      - interop.md
  - Evidence:
      - studies.md
      - predictions.md
      - applications.md
      - panels.md
      - coverage.md
      - weights-and-gaps.md
      - benchmarks.md
  - Background:
      - method.md
      - terms.md
      - architecture.md
  - Reference:
      - reference/cpjax.md
      - reference/core.md
      - reference/simulate.md
      - reference/montecarlo.md
      - reference/inference.md
      - reference/baselines.md
      - reference/data.md
      - reference/plot.md
      - reference/interop.md
      - reference/theory.md
