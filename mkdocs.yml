site_name: cohortq
strict: true
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false  # it would come from the network
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - index.md
  - Starting: [start.md, tutorial.md, choosing.md, r-and-stata.md, published.md]
  - The study: [spec.md, data.md, files.md, design.md, simulation.md]
  - Methods:
      [regression.md, rates.md, weights.md, curves.md, gformula.md, gestimation.md, robust.md, trials.md, methods.md]
  - Results: [report.md, results.md, studies.md]
  - Running it: [interface.md, deployment.md, upgrading.md]
  - Background: [validation.md, speed.md, extending.md, architecture.md]
