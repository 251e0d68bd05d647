# `mkdocs build --strict` writes the manual to site/, which opens from disk and loads nothing from the network.
site_name: jaxbc
theme:
  name: material
  font: false
  features: [content.code.copy, search.highlight]
nav:
  - index.md
  - walk-through.md
  - logs.md
  - choosing.md
  - method.md
  - files.md
  - command-line.md
  - api.md
  - gradients.md
  - sweeps.md
  - reference.md
  - figures.md
  - architecture.md
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/site/hooks.py]
extra:
  polyfills: [site/iframe-worker.js]
validation:
  anchors: warn
markdown_extensions:
  - tables
  - toc: { permalink: true, toc_depth: 3 }
  - pymdownx.highlight
  - pymdownx.superfences
plugins:
  - search
  - offline
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: true
            show_source: false
            docstring_section_style: list
            docstring_options: { warn_missing_types: false, returns_multiple_items: false, returns_named_value: false }
            filters: ["!^_"]
