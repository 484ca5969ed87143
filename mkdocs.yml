# Zensical builds the manual from this file: `make docs`.
site_name: wetlands-transfer
site_description: Call a function in another Python environment with ordinary arrays.
theme:
  font: false  # the system's fonts, so that a page loads nothing from the network
  icon:
    logo: lucide/arrow-left-right
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
    - search.highlight
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      primary: teal
      accent: teal
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      primary: teal
      accent: teal
extra_css: [theme/manual.css]
extra_javascript: [theme/tables.js]
nav:
  - Home: index.md
  - Guides:
      - guides/first-steps.md
      - guides/two-models.md
      - guides/notebooks.md
      - guides/napari.md
      - guides/large-images.md
      - guides/choosing-a-strategy.md
      - guides/codec-plugin.md
      - guides/cluster.md
      - guides/debugging.md
      - guides/troubleshooting.md
      - guides/*.md
  - Concepts:
      - concepts/environments.md
      - concepts/package-sources.md
      - concepts/functions.md
      - concepts/workers.md
      - concepts/residents.md
      - concepts/persistent-workers.md
      - concepts/tasks.md
      - concepts/maps.md
      - concepts/streams.md
      - concepts/tiles.md
      - concepts/logs.md
      - concepts/executor.md
      - concepts/transfers.md
      - concepts/memory.md
      - concepts/code.md
      - concepts/edited-files.md
      - concepts/cluster.md
      - concepts/guarantees.md
      - concepts/performance.md
      - concepts/*.md
  - Reference:
      - reference/api.md
      - reference/api-tasks.md
      - reference/api-transfer.md
      - reference/strategies.md
      - reference/values.md
      - reference/custom-strategies.md
      - reference/recipes.md
      - reference/dependency-files.md
      - reference/command-line.md
      - reference/*.md
  - For maintainers:
      - maintainers/architecture.md
      - maintainers/protocol.md
      - maintainers/testing.md
      - maintainers/platforms.md
      - maintainers/benchmarks.md
      - maintainers/*.md
markdown_extensions:
  - tables
  - toc:
      permalink: true
      toc_depth: 3
  - pymdownx.highlight:
      pygments_lang_class: true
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
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 2
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            line_length: 80
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
