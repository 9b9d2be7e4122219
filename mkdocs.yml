# `make docs` gathers the pages in build/manual, so that their links work there as in a clone.
site_name: frim-gpu
docs_dir: build/manual
site_dir: build/site
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
markdown_extensions:
  - toc: {permalink: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_options: {warnings: false}  # Ours put several parameters on one line.
            show_root_heading: true
            show_source: false
            merge_init_into_class: true
            inherited_members: true
            # The second lists what only other parts of the package call.
            filters: ["!^_", "!^(law|\\w+_law|rebuild|displace|inherit|resume_from|report_to|knows_delay|is_under_test|beyond_axis|warm_start|resume|line_of_sight|inverse|twin|move_to|slots|with_pitch|describe|outline|owners|system|windows)$"]
nav:
  - README.md
  - Tutorials:
      - docs/tutorial.md
      - docs/frames.md
  - How-to:
      - docs/pixels.md
      - docs/pyramid.md
      - docs/images.md
      - docs/control.md
      - docs/troubleshooting.md
      - docs/safety.md
      - docs/serve.md
      - docs/client.md
      - docs/report.md
      - docs/tomography.md
      - docs/mcao.md
      - docs/study.md
      - docs/simulation.md
      - docs/packages.md
  - Reference:
      - docs/commands.md
      - docs/files.md
      - docs/conventions.md
      - docs/api.md
      - docs/reference.md
      - docs/performance.md
  - Explanation:
      - docs/method.md
      - docs/papers.md
      - docs/gpu.md
      - docs/architecture.md
