site_name: stanvi
site_description: Variational inference for any Stan program
strict: true
validation: {omitted_files: warn, absolute_links: warn, unrecognized_links: warn, anchors: warn}
theme: {name: readthedocs, highlightjs: false}
markdown_extensions: [tables, {toc: {permalink: true}}]
nav:
  - index.md
  - Learning:
      - tutorial.md
      - mixtures.md
      - choosing.md
      - from-r.md
      - from-cmdstanpy.md
  - Using:
      - options.md
      - tables.md
      - results.md
      - diagnostics.md
      - sampling.md
      - checking.md
      - workflow.md
      - correlation.md
      - engines.md
      - saved-fits.md
      - limits.md
      - api.md
  - Method and evidence:
      - method.md
      - accuracy.md
      - speed.md
      - benchmarks.md
      - paper.md
