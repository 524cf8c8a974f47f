site_name: qframe
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_source: false
            show_root_heading: true
            show_root_full_path: false
            heading_level: 3
            filters: ["!^_", "^__call__$"]
nav:
  - First steps: index.md
  - Laws and grids: laws.md
  - Grids of vectors: vectors.md
  - Products: products.md
  - Greeks: greeks.md
  - Early exercise and barriers: exercise.md
  - Several assets and stochastic vol: factors.md
  - Curves, dividends and futures: markets.md
  - Implied vols: implied.md
  - Which method when: methods.md
  - What an error promises: errors.md
  - In-house payoffs: payoffs.md
  - Books and the command: books.md
  - Writing a plugin: plugins.md
  - Embedding: embedding.md
  - Studies: studies.md
  - Mathematics: mathematics.md
  - Performance: performance.md
  - Limits: limits.md
  - Architecture: architecture.md
  - Contributing: contributing.md
  - API reference: api.md
