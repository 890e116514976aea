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
  - tutorial.md
  - Tasks:
      - reading-data.md
      - fitting.md
      - seasons-and-gaps.md
      - selecting.md
      - components.md
      - forecasting.md
      - backtests.md
      - monte-carlo.md
      - reporting.md
      - theory.md
      - extending.md
      - devices.md
      - jit-vmap-grad.md
      - limits.md
  - Method:
      - method.md
      - terms.md
      - architecture.md
  - Evidence:
      - evidence-simulations.md
      - evidence-coverage.md
      - evidence-real-data.md
      - evidence-speed.md
  - Reference:
      - reference/cpjax.md
      - reference/core.md
      - reference/extending.md
      - reference/simulate.md
      - reference/montecarlo.md
      - reference/inference.md
      - reference/baselines.md
      - reference/data.md
      - reference/plot.md
      - reference/interop.md
      - reference/theory.md
