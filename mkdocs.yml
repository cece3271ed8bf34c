site_name: koopset
site_description: From a log or a model to a set, honest bands and a controller that survives
site_dir: build/site
strict: true
validation: { omitted_files: warn, absolute_links: warn, unrecognized_links: warn, anchors: warn }
theme: { name: readthedocs, highlightjs: false }
nav:
  - index.md
  - install.md
  - Control: [mpc.md, control.md, review.md, deploy.md]
  - Topics:
      - forecasting.md
      - command-line.md
      - data.md
      - models.md
      - kernel-and-spread.md
      - families.md
      - other-libraries.md
      - performance.md
  - Reference: [method.md, measurements.md, file-format.md, architecture.md, api.md]
markdown_extensions:
  - tables
  - toc: { permalink: true }
  - pymdownx.highlight: { noclasses: true }
  - pymdownx.superfences
  - pymdownx.arithmatex: { generic: true }
extra_javascript:
  - https://cdn.jsdelivr.net/npm/mathjax@3/es5/tex-mml-chtml.js
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [python]
          options:
            docstring_style: numpy
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }
            filters: ["!^_", "!^(core|resolve|as_nominal|failure_hint|control|plot|systems)$"]
            show_root_heading: true
            show_source: false
            show_bases: false
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
