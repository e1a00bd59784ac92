site_name: sublinalg
strict: true
use_directory_urls: false
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, search.highlight]
extra_css: [style.css]
hooks: [docs/_generate.py]
exclude_docs: |
  *.py
  __pycache__/
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - attr_list
  - pymdownx.highlight
  - pymdownx.superfences:
      custom_fences:
        - name: mermaid
          class: mermaid
          format: !!python/name:pymdownx.superfences.fence_code_format
  - toc: { permalink: true, toc_depth: 3 }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            show_root_heading: true
            show_source: false
            show_bases: false
            show_attribute_values: false
            show_if_no_docstring: true
            separate_signature: true
            members_order: source
            filters: ["!^_"]
nav:
  - Home: index.md
  - Start:
      - choosing.md
      - switching.md
      - checks.md
      - glossary.md
  - Worked examples:
      - examples/pca.md
      - examples/gaps.md
      - examples/flights.md
      - examples/deblurring.md
      - examples/kriging.md
      - examples/co2.md
      - examples/terrain.md
      - examples/scattering.md
      - examples/reduction.md
      - examples/shapes.md
      - examples/multipliers.md
  - Tasks:
      - usage.md
      - pca.md
      - regression.md
      - least-squares.md
      - processes.md
      - interpolation.md
      - hierarchical.md
      - multipole.md
  - Data:
      - matrices.md
      - kernels.md
      - costly.md
      - files.md
      - tables.md
      - arrays.md
      - dask.md
  - Interfaces:
      - scikit-learn.md
      - plots.md
      - command-line.md
      - stacks.md
  - Methods:
      - algorithms.md
      - studies.md
      - paper.md
      - multiplier-classes.md
      - benchmarks.md
      - references.md
  - Components:
      - components/algorithms.md
      - components/multipliers.md
      - components/solvers.md
      - components/checks.md
      - components/inputs.md
  - API:
      - api/low-rank.md
      - api/pca.md
      - api/regression.md
      - api/kernels.md
      - api/data.md
      - api/interfaces.md
      - api/plugins.md
  - Extending:
      - tutorial.md
      - plugins.md
      - plugin-data.md
      - first-task.md
      - plugin-tasks.md
      - architecture.md
      - contributing.md
