site_name: wetlands-transfer
theme:
  name: readthedocs
  highlightjs: false
nav:
  - Home: index.md
  - Guides:
      - guides/first-steps.md
      - guides/*.md
  - Concepts:
      - concepts/*.md
  - Reference:
      - reference/api.md
      - reference/*.md
  - For maintainers:
      - maintainers/*.md
markdown_extensions:
  - tables
  - pymdownx.superfences
validation:
  anchors: warn
  omitted_files: warn
plugins:
  - search
  - literate-nav
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            heading_level: 3
            members_order: source
            filters: ["!^_"]
