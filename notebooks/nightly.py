# Databricks notebook source
# MAGIC %md
# MAGIC # The nightly allocation
# MAGIC Reads the graph and the advertisers from tables, publishes a run in a volume, and adds its seeds to a table
# MAGIC under the run's id. The notebook returns that id, and fails if tonight's seeds are not certified.
# MAGIC
# MAGIC | Widget | Holds |
# MAGIC |---|---|
# MAGIC | `graph` | A table `src, dst`, where src influences dst; then nothing, `p`, or `p_<topic>` columns |
# MAGIC | `advertisers` | A table `advertiser, budget, cpe` |
# MAGIC | `allocations` | The table to add to. It is made if it does not exist. |
# MAGIC | `folder` | A folder in a volume, for runs and samples |
# MAGIC | `config` | Optional: a TOML file with any other options |

# COMMAND ----------

import revmax_spark

dbutils.widgets.text("graph", "main.revmax.graph")
dbutils.widgets.text("advertisers", "main.revmax.advertisers")
dbutils.widgets.text("allocations", "main.revmax.allocations")
dbutils.widgets.text("folder", "/Volumes/main/revmax/files/runs")
dbutils.widgets.text("config", "")

# COMMAND ----------

result = revmax_spark.allocate(
    spark,
    f"table:{dbutils.widgets.get('graph')}",
    f"table:{dbutils.widgets.get('advertisers')}",
    out=dbutils.widgets.get("folder"),
    out_table=dbutils.widgets.get("allocations"),
    config=dbutils.widgets.get("config") or None,
)
displayHTML(result._repr_html_())

# COMMAND ----------

display(result.advertisers)

# COMMAND ----------

if any(row["seeds"] and not row["certified"] for row in result.summary["advertisers"]):
    raise RuntimeError(f"Run {result.summary['run']} is published, but: {' '.join(result.summary['warnings'])}")
dbutils.notebook.exit(result.summary["run"])
