site_name: m22-flwr
site_description: Compression for Flower in both directions, with every bit counted
strict: true
use_directory_urls: false  # So that the built site opens from disk.

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

nav:
  - Start: [index.md]
  - How to: [check.md, deployment.md, privacy.md, troubleshooting.md, extending.md, app.md]
  - Reference: [flower.md, ledger.md, models.md, codecs.md, api.md, benchmarks.md]
  - Background: [adaptive.md, paper.md]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            separate_signature: true
            merge_init_into_class: true
            docstring_section_style: list
            filters: ["!^_", "!^(configure|aggregate)_"]
