site_name: icvar-jax
site_description: Risk-averse planning in POMDPs, in JAX
use_directory_urls: false
docs_dir: build/docs  # from docs/site/stage.py
extra_css: [style.css]

theme:
  font: false  # The site asks no other host for anything.
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
  palette:
    - media: "(prefers-color-scheme: light)"
      toggle: {icon: material/weather-night, name: Dark}
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      toggle: {icon: material/weather-sunny, name: Light}

markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - docs.site.mathml:MathML
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., envs]
          options:
            extensions: [docs/site/docstrings.py]
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            docstring_section_style: list
            filters: ["!^_"]
            inherited_members: true
            line_length: 80
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

nav:
  - Home: index.md
  - Start:
      - solve.md
      - concepts.md
      - choosing.md
  - How to:
      - Write a model: models.md
      - Model a system of parts: components.md
      - Read a model from a file: model-files.md
      - Use a ready-made model: environments.md
      - Meet a limit: limits.md
      - Run on a real system: agents.md
      - Play and plot episodes: episodes.md
      - Track a belief: beliefs.md
      - Run batches and sweeps: scaling.md
      - Bracket the true value: brackets.md
      - Use a cluster: clusters.md
      - Notebooks:
          - notebooks/1_first_plan.md
          - notebooks/2_your_own_model.md
          - notebooks/3_batches_and_sweeps.md
          - notebooks/4_risk_averse_and_neutral.md
          - notebooks/5_from_model_to_planner.md
          - notebooks/6_gpu_sweep.md
          - notebooks/7_going_to_look.md
          - notebooks/8_a_certified_agent.md
          - notebooks/9_docking.md
          - notebooks/10_upkeep.md
  - The paper:
      - Its planners: planners.md
      - Its algorithms, and our differences: algorithms.md
      - Its Table 1: table-1.md
  - Reference:
      - API:
          - All names: api.md
          - api/solving.md
          - api/models.md
          - api/systems-of-parts.md
          - api/beliefs.md
          - api/episodes.md
          - api/planners.md
          - api/values.md
          - api/batches-and-sweeps.md
          - api/ready-made-models.md
      - cli.md
      - files.md
      - How solve works: methods.md
      - results.md
      - performance.md
      - changelog.md
      - contributing.md
