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
            docstring_style: numpy
            docstring_options: {warn_missing_types: false}
            docstring_section_style: list
            show_root_heading: true
            show_source: false
            show_bases: false
            members_order: source
            filters: ["!^_"]
validation:
  omitted_files: warn
  anchors: warn
nav:
  - index.md
  - tutorial.md
  - paper.md
  - results.md
  - smooths.md
  - choosing.md
  - figures.md
  - counts.md
  - contrasts.md
  - data.md
  - covariates.md
  - notes.md
  - command-line.md
  - large-jobs.md
  - method.md
  - spatstat.md
  - validation.md
  - speed.md
  - saved-fits.md
  - architecture.md
  - reference.md
