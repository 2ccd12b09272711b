site_name: geojax
site_description: Geodetic network adjustment with JAX
strict: true
use_directory_urls: false  # so that the built manual opens from disk
theme:
  name: readthedocs
  highlightjs: false  # it would be fetched from elsewhere
extra_css: [manual.css]
exclude_docs: "*.py"
markdown_extensions: [{codehilite: {noclasses: true, guess_lang: false}}, {toc: {permalink: true}}]
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - index.md
  - Tutorials:
      - tutorials/field-to-report.md
      - tutorials/new-observation-type.md
      - tutorials/monte-carlo-study.md
  - Guides:
      - guides/field-files.md
      - guides/national-grid.md
      - guides/report.md
      - guides/closures.md
      - guides/diagnosis.md
      - guides/output.md
      - guides/starting-values.md
      - guides/robust.md
      - guides/tests.md
      - guides/variance-components.md
      - guides/reliability.md
      - guides/optimal-design.md
      - guides/two-epochs.md
      - guides/transformations.md
      - guides/collocation.md
      - guides/order-statistics.md
      - guides/extending.md
      - guides/conditions.md
      - guides/constraints.md
      - guides/matrices.md
      - guides/gradients.md
      - guides/monte-carlo.md
      - guides/rare-events.md
      - guides/own-studies.md
  - Reference:
      - reference/commands.md
      - reference/api.md
      - reference/messages.md
      - reference/glossary.md
      - reference/observations.md
      - reference/earth.md
      - reference/own-types.md
      - reference/tables.md
      - reference/instruments.md
      - reference/gama.md
      - reference/ltop.md
      - reference/starnet.md
      - reference/dynadjust.md
      - reference/json.md
      - reference/exports.md
      - reference/limits.md
      - reference/benchmarks.md
      - reference/architecture.md
  - Theory:
      - theory/methods.md
      - theory/starting-values.md
      - theory/field-work.md
      - theory/closures.md
      - theory/earth.md
      - theory/further-jobs.md
      - theory/monte-carlo.md
