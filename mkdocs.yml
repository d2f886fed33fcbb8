site_name: torch_polar
site_description: Optimisation under orthogonality constraints for PyTorch, real and complex
use_directory_urls: false # so that site/index.html also opens from the disk

theme:
  name: material
  font: false # the reader's own fonts, and no request to another host
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]

extra_css: [site.css]

nav:
  - Home: index.md
  - Tutorials:
      - Train with orthogonal weights: tutorials/training.md
      - Compress a network: tutorials/compression.md
      - Decompose an image: tutorials/tucker.md
  - Guides:
      - Training with orthogonal weights: optimizer.md
      - Sharded training: sharded-training.md
      - Compressing a network: compression.md
      - Factorised layers: layers.md
      - Distillation: distillation.md
      - Deployment: deployment.md
      - Tucker decomposition: tucker.md
      - Missing entries and sparse tensors: gaps.md
      - Other solvers: solvers.md
      - Polar decomposition and rotations: polar.md
      - Packing tensors: codec.md
      - The command line: command-line.md
      - The compress command: compress-command.md
      - CSV tables: tables.md
      - CUDA: cuda.md
      - From geoopt and tensorly: migrating.md
  - API reference:
      - Overview: reference/index.md
      - Training: reference/training.md
      - Networks: reference/networks.md
      - Solvers: reference/solvers.md
      - Polar decomposition: reference/polar.md
      - Files and packing: reference/files.md
  - Formats:
      - Tensor and fit files: file-formats.md
      - Model files: model-files.md
      - Packed files: packed-format.md
  - Project:
      - Benchmarks: benchmarks.md
      - Architecture: architecture.md
      - How compression works: compression-method.md
      - Contributing: contributing.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

hooks: [.ci/site_pages.py]

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            allow_inspection: false
            extensions: [.ci/site_docstrings.py]
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
              warn_missing_types: false # mypy sees to the types
            docstring_section_style: list
            filters: ["!^_"]
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
            show_symbol_type_heading: true
