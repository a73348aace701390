site_name: kmhe
strict: true
use_directory_urls: false  # so that site/index.html opens with no server
hooks: [manual/equations.py]
extra_css: [style.css]
extra: {generator: false}

theme:
  name: material
  font: false  # its fonts would come from the network
  features: [navigation.tabs, navigation.sections, navigation.footer, content.code.copy]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.superfences
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}  # the anchors that GitHub makes

nav:
  - Start: index.md
  - Tutorials:
      - tutorials/export-to-tag.md
      - tutorials/pipeline.md
  - How-to:
      - Make a model:
          - how-to/install.md
          - how-to/read-an-export.md
          - how-to/fit-a-model.md
          - how-to/clean-a-record.md
          - how-to/judge-a-model.md
          - how-to/choose-a-method.md
      - Use it:
          - how-to/use-lab-results.md
          - how-to/follow-a-growing-file.md
          - how-to/connect-to-a-plant.md
          - how-to/find-instrument-errors.md
          - how-to/use-from-python.md
      - When something is wrong:
          - how-to/status.md
          - how-to/errors.md
      - Keep it in service:
          - how-to/start-a-project.md
          - how-to/change-the-champion.md
          - how-to/retrain.md
          - how-to/run-on-a-schedule.md
          - how-to/serve-over-http.md
          - how-to/edit-the-flows.md
          - how-to/use-your-own-servers.md
      - Do research:
          - how-to/try-settings.md
          - how-to/run-a-campaign.md
          - how-to/reproduce-the-paper.md
  - Method:
      - method/index.md
      - method/estimator.md
      - method/koopman.md
      - method/memory.md
      - method/fitting.md
      - method/uncertainty.md
      - method/faults.md
      - method/self-calibration.md
      - method/lab-correction.md
      - method/plant.md
  - Results:
      - results/real-records.md
      - results/simulated.md
      - results/paper.md
      - results/campaigns.md
      - results/speed.md
  - Reference:
      - reference/cli.md
      - reference/api.md
      - reference/tables.md
      - reference/exports.md
      - reference/labs.md
      - reference/schema.md
      - reference/output.md
      - reference/report.md
      - reference/link-file.md
      - reference/service.md
      - reference/pipeline.md
      - reference/params.md
      - reference/formats.md
  - Development:
      - development/architecture.md
      - development/contributing.md
