site_name: cobeam
site_description: Coordinated beamforming under outage constraints, one process per base station
site_dir: build/site
strict: true
use_directory_urls: false

nav:
  - The model: index.md
  - Tutorials:
      - Docker Compose: tutorial-compose.md
      - Comparing overhead: tutorial-overhead.md
      - Separate machines: tutorial-machines.md
  - How-to:
      - scenarios.md
      - importing.md
      - running.md
      - verifying.md
      - comparing.md
      - choosing.md
      - reports.md
      - tracking.md
      - own-method.md
      - sweeps.md
      - learning.md
      - reproduction.md
      - deploying.md
      - continuous.md
      - monitoring.md
  - Reference:
      - reference-commands.md
      - reference-python.md
      - reference-keys.md
      - reference-results.md
      - method.md
      - hub.md
      - sketch.md
      - bound.md
      - calibration.md
      - benchmarks.md
      - security.md
      - protocol.md
      - architecture.md
      - glossary.md

theme:
  name: material
  font: false # the reader's own fonts, so that nothing is loaded from outside
  icon:
    logo: material/radio-tower
  palette:
    primary: blue grey
  features: [content.code.copy, navigation.footer, navigation.path, navigation.sections]
extra_css: [site/site.css]

hooks: [docs/site/reference.py, docs/site/repository.py, docs/site/equations.py]
exclude_docs: |
  /site/*.py
  __pycache__/
not_in_nav: /repository/

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - attr_list
  - pymdownx.arithmatex:
      generic: true
      inline_syntax: [dollar]
      block_syntax: [dollar]
  - pymdownx.superfences
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } } # as GitHub's
