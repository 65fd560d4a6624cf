site_name: switchsde
# Links then work in a copy on disk too.
use_directory_urls: false
exclude_docs: "*.py"
hooks: [docs/hooks.py]
# That highlighter would be fetched from the network.
theme: { name: readthedocs, highlightjs: false }
extra_css: [site.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight: { noclasses: true }
  - pymdownx.superfences
  # GitHub's anchors, so that one link works in both places.
  - toc:
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [python]
          options:
            inherited_members: true
            members_order: alphabetical
            merge_init_into_class: true
            show_bases: false
            show_if_no_docstring: true
            show_root_heading: true
            show_source: false
            docstring_section_style: list
            # One entry may describe several arguments, as in "dt, start".
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }

# docs/hooks.py adds the pages that are not listed, to Guides or to Topics.
nav:
  - index.md
  - Guides: [guides/ion-channel.md, guides/nanopore.md, guides/smfret.md, guides/tweezers.md, guides/animal-tracks.md, guides/single-particles.md]
  - Topics: [files.md, fitting.md, kinetics.md, trust.md, viewer.md, posteriors.md, plots.md, levels.md, amplifiers.md, experiments.md, movement.md, angles.md, signals.md]
  - Look-up: [reference.md, command-line.md, batch.md, glossary.md, limits.md]
  - Background: [method.md, paper.md, exact.md, performance.md, architecture.md]
