site_name: jaxcopula
site_dir: build/site
strict: true
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
markdown_extensions: [tables]
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: { warnings: false }
            docstring_section_style: list
            filters: ["!^_"]
            force_inspection: true  # since fit's keywords are made when it is imported
            merge_init_into_class: true
            show_bases: false
            show_root_heading: true
            show_source: false
nav:
  - index.md
  - tutorial.md
  - Guide: [files.md, fitting.md, intervals.md, models.md, margins.md, imputing.md, panels.md, analysis.md, questions.md, scaling.md, likelihood.md]
  - How-tos:
      - howto-panel.md
      - howto-regression.md
      - howto-claims.md
      - howto-probit.md
      - howto-selection.md
      - howto-risk.md
      - howto-copula.md
      - howto-numpyro.md
      - howto-blackjax.md
      - howto-optax.md
      - data.md
  - method.md
  - reference.md
  - limits.md
  - benchmarks.md
  - architecture.md
