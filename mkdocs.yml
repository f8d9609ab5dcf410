site_name: ppql
theme:
  name: readthedocs
  highlightjs: false
extra_css: [style.css]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/shared_lines.py]
            docstring_style: numpy
            docstring_options: {warn_missing_types: false}
            docstring_section_style: list
            show_root_heading: true
            show_source: false
            show_bases: false
            inherited_members: true
            filters: ["!^_"]
validation:
  omitted_files: warn
  anchors: warn
hooks: [docs/run_examples.py]
exclude_docs: |
  *.py
  __pycache__/
nav:
  - index.md
  - Start:
      - tutorial.md
      - spatstat.md
  - Prepare data:
      - data.md
      - covariates.md
  - Fit a model:
      - results.md
      - choosing.md
      - community.md
      - marks.md
      - demography.md
      - surveys.md
      - time.md
      - command-line.md
  - Map and publish:
      - maps.md
      - figures.md
      - saved-fits.md
  - Judge the method:
      - method.md
      - validation.md
      - speed.md
  - Look up:
      - glossary.md
      - reference.md
      - architecture.md
