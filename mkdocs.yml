site_name: invgd
site_description: Inverse problems with nothing to tune
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
nav:
  - index.md
  - tutorial.md
  - Images:
      - recipes.md
      - noise.md
      - blind.md
      - command-line.md
      - files.md
      - large-images.md
  - The toolkit:
      - extending.md
      - stating.md
      - uncertainty.md
      - denoisers.md
      - solve.md
      - gallery.md
      - mathematics.md
      - architecture.md
      - api.md
  - Measured:
      - quality.md
      - speed.md
      - paper.md
markdown_extensions: [tables, pymdownx.superfences, pymdownx.highlight]
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            merge_init_into_class: true
            separate_signature: true
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
