site_name: minippl
theme: readthedocs
exclude_docs: |
  *.py
  __pycache__/
validation:
  omitted_files: warn
  anchors: warn
nav:
  - Getting started: index.md
  - Writing models: models.md
  - Distributions: distributions.md
  - Series, curves and maps: structured-models.md
  - Hierarchies and hard posteriors: hard-posteriors.md
  - Choosing an engine: samplers.md
  - Reading diagnostics: diagnostics.md
  - Predicting and checking: predicting.md
  - Comparing models: comparing-models.md
  - Pictures: plots.md
  - Bring your likelihood: your-likelihood.md
  - Black boxes: black-boxes.md
  - Long runs and clusters: long-runs.md
  - Ready-made models: ready-made-models.md
  - Coming from another library: coming-from.md
  - Writing an engine: writing-an-engine.md
  - Performance: performance.md
  - Architecture: architecture.md
  - Reference:
      - Contents: reference.md
      - reference/models.md
      - reference/numpy.md
      - reference/distributions.md
      - reference/engines.md
      - reference/results.md
      - reference/plots.md
      - reference/ready-made.md
      - reference/extending.md
