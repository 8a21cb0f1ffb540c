# docs/hooks.py adds the navigation, the API reference and the notebooks, and sets the formulas.
site_name: eblup
site_dir: build/site
strict: true
use_directory_urls: false
exclude_docs: |
  /hooks.py
  __pycache__/
hooks: [docs/hooks.py]
extra_css: [style.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]

markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.superfences
  - toc:
      permalink: true
      # The same anchors as on GitHub, so that one link serves both.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: {warnings: false}  # the types are in the signatures
            docstring_section_style: list
            extensions: ["docs/hooks.py:WithoutStubs", "docs/hooks.py:OneNameAnEntry"]
            heading_level: 3
            inherited_members: [fit, fit_areas, draw, inclusion_probabilities]
            members_order: source
            preload_modules: [design_based]
            show_bases: false
            show_root_toc_entry: false
            show_source: false
