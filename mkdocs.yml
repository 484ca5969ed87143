site_name: wetlands-transfer
theme:
  name: readthedocs
  highlightjs: false
nav:
  - Getting started: index.md
  - Choosing a strategy: strategies.md
  - Tasks and streams: tasks.md
  - Large images: tiles.md
  - Executors and routines: executor.md
  - Environments: environments.md
  - Dependency files: dependency-files.md
  - Plugins: plugins.md
  - Cluster: cluster.md
  - Guarantees: guarantees.md
  - Platforms: platforms.md
  - Performance: performance.md
  - Comparison: comparison.md
  - Command line: command-line.md
  - Coming from Wetlands 1: from-wetlands-1.md
  - Architecture: architecture.md
  - Wire protocol: protocol.md
  - Reference: reference.md
markdown_extensions:
  - tables
  - pymdownx.superfences
validation:
  anchors: warn
  omitted_files: warn
plugins:
  - search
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
