site_name: sublinalg
strict: true
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
hooks: [docs/_generate.py]
exclude_docs: |
  *.py
  __pycache__/
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            show_if_no_docstring: true
            show_signature_annotations: true
            members_order: source
            filters: public
nav:
  - index.md
  - Start:
      - quick-start.md
      - usage.md
      - choosing.md
      - checks.md
  - Tasks:
      - pca.md
      - regression.md
      - least-squares.md
      - hierarchical.md
      - multipole.md
      - command-line.md
      - plots.md
      - scikit-learn.md
  - Data:
      - files.md
      - tables.md
      - arrays.md
      - inputs.md
      - dask.md
  - Methods:
      - stacks.md
      - algorithms.md
      - multipliers.md
      - multiplier-classes.md
      - samplers.md
      - estimators.md
      - studies.md
      - paper.md
  - Extending:
      - tutorial.md
      - plugins.md
      - architecture.md
  - Reference:
      - components.md
      - api.md
      - benchmarks.md
