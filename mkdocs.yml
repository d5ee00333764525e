site_name: revmax-spark
theme: {name: readthedocs, highlightjs: false}
markdown_extensions: [{toc: {permalink: true}}]
validation: {omitted_files: warn, unrecognized_links: warn, anchors: warn}
nav:
  - index.md
  - Start: [seeds.md, tutorial.md, cluster.md]
  - Run campaigns: [campaigns.md, report.md, quotes.md, settlement.md, alerts.md]
  - Describe your market: [inputs.md, prices.md, rules.md, rivals.md, learning.md]
  - Operate it: [operations.md, databricks.md, storage.md, sizing.md]
  - Reference: [options.md, python.md, outputs.md, glossary.md]
  - Method and results: [method.md, paper.md, results.md, data.md, architecture.md]
