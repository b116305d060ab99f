site_name: geomstats_wanpf
theme: readthedocs
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: { warn_unknown_params: false }
            inherited_members: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
nav:
  - Tutorial: index.md
  - How-to guides:
      - Spaces: spaces.md
      - Complex spaces: complex.md
      - Shapes and other quotients: quotients.md
      - Functions and operators: equations.md
      - From your equation to ours: printed.md
      - Densities and exact draws: densities.md
      - Lattices and particles: coupled.md
      - Mean fields: mean_fields.md
      - Time and paths: time.md
      - First passage and rare events: passage.md
      - Slow rates and modes: rates.md
      - A law from data: from_data.md
      - An equation from data: unknowns.md
      - Filtering: filtering.md
      - Families and gradients: families.md
      - Costly functions and parallel work: parallel.md
      - Settings: settings.md
      - Saving: saving.md
      - Contributing: contributing.md
  - Explanation:
      - Method: method.md
      - Flows: flows.md
      - Solvers: solvers.md
      - The operator and the paper: operator.md
      - Architecture: architecture.md
  - Reference:
      - Reports and warnings: report.md
      - Accuracy: accuracy.md
      - Speed: speed.md
      - Limits: limits.md
      - API: api.md
