site_name: torchdenoise
site_dir: build/site
use_directory_urls: false  # So that the pages also open from disk.
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/hooks.py]
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
markdown_extensions: [tables, pymdownx.highlight, pymdownx.superfences, toc]
validation: { anchors: warn, omitted_files: warn, unrecognized_links: warn }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/hooks.py]
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }
            docstring_section_style: list
            filters: ["!^_", "!^(rule|residual|statistics|deconvolve|halo|grid|rule_halo)$"]
            heading_level: 3
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
nav:
  - Getting started:
      - index.md
      - First steps: getting-started.md
      - choosing.md
      - migrating.md
  - Guides: [guides/photograph.md, guides/microscope.md, guides/blur.md, guides/layer.md, troubleshooting.md]
  - Reference:
      - api.md
      - Denoising: [best-quality.md, kinds-of-noise.md, scientific-data.md, volumes.md]
      - Methods: [wavelets.md, local-filters.md, deblurring.md]
      - Modules: [contract.md, composition.md, tuning.md, ecosystem.md, extending.md]
      - Files: [command-line.md, scientific-formats.md]
      - Evidence: [benchmarks.md, reproductions.md, bibliography.md]
      - For contributors: [CONTRIBUTING.md, architecture.md, kernels.md, training.md, data.md]
      - CHANGELOG.md
