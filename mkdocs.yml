# Read by Zensical. Build with `python docs/build.py`.
site_name: jaxad
site_description: Anomaly detection in multivariate time series, in JAX and Flax
use_directory_urls: false  # so that the built site opens from disk
docs_dir: build/docs

extra_css: [site.css]
theme:
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.magiclink
  - pymdownx.superfences
  - tables
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Your own data:
      - Installing: install.md
      - Guide: guide.md
      - Running in production: production.md
      - Watching Prometheus: prometheus.md
      - Commands: commands.md
      - Python: detector.md
      - Reading tables: tables.md
      - The default detector: auto.md
  - Research:
      - Tutorial: tutorial.md
      - Experiments: experiments.md
      - Comparing methods: comparing.md
      - Methods: methods.md
      - Inside the networks: networks.md
      - Writing your own method: own-method.md
      - Data sets: datasets.md
      - Reproducing the papers: reproducing.md
  - Results:
      - USAD: papers/usad.md
      - TranAD: papers/tranad.md
      - Anomaly Transformer: papers/anomaly_transformer.md
      - Leaderboard: papers/leaderboard.md
      - Speed: speed.md
  - Background:
      - Metrics: metrics.md
      - Thresholds: thresholds.md
      - Devices, hosts and large data: scale.md
      - Glossary: glossary.md
      - How it is built: build-notes.md
  - API reference:
      - jaxad: reference/jaxad.md
      - Built-in methods: reference/methods.md
      - jaxad.models: reference/models.md
      - jaxad.nn: reference/nn.md
      - jaxad.metrics: reference/metrics.md
      - jaxad.thresholds: reference/thresholds.md
      - jaxad.data.datasets: reference/datasets.md
      - jaxad.testing: reference/testing.md
