# `make docs` first gathers the pages in build/pages.
site_name: countzoo
docs_dir: build/pages
site_dir: build/site
use_directory_urls: false
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy, search.highlight]
plugins:
  - search
markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}}
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
not_in_nav: /countzoo/
nav:
  - README.md
  - Start: [docs/choosing.md, notebooks/tour.md, docs/checks.md]
  - Models: [docs/area.md, docs/gamma.md, docs/arma.md, docs/composite.md, docs/synthesis.md, docs/hub.md, docs/bayes.md]
  - Notebooks: [notebooks/area.md, notebooks/gamma.md, notebooks/arma.md, notebooks/composite.md, notebooks/synthesis.md, notebooks/hub.md, notebooks/custom_model.md]
  - Reference: [docs/api.md, docs/docstrings.md, docs/command-line.md, docs/files.md, docs/scale.md]
  - Evidence:
      - docs/validation.md
      - docs/validation/area.md
      - docs/validation/gamma.md
      - docs/validation/arma.md
      - docs/validation/composite.md
      - docs/validation/synthesis.md
      - docs/validation/checks.md
      - docs/validation/intervals.md
      - docs/benchmarks.md
  - Project: [docs/architecture.md, CONTRIBUTING.md]
