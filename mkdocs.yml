site_name: torchmg
site_description: Neural multigrid solvers for gauge theories and other disordered systems, in PyTorch
use_directory_urls: false  # so that site/index.html works without a server
hooks: [docs/site.py]
exclude_docs: site.py
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer]
markdown_extensions:
  - tables
  - pymdownx.superfences
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}  # GitHub's anchors
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            docstring_section_style: list
            heading_level: 1
# docs/site.py adds the examples and the reference.
nav:
  - Home: index.md
  - tutorial.md
  - Using it:
      - interface.md
      - matrices.md
      - networks.md
      - command-line.md
      - formats.md
      - gpu.md
  - Lattice physics:
      - fermions.md
      - measurements.md
      - ensembles.md
      - split.md
      - monte-carlo.md
      - applications.md
  - Background:
      - method.md
      - glossary.md
      - performance.md
      - paper.md
  - Developing:
      - contributing.md
      - architecture.md
