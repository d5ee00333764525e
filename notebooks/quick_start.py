# Databricks notebook source
# MAGIC %md
# MAGIC # Quick start
# MAGIC Generates a small social graph, chooses seeds for six advertisers, and checks the result by simulation.
# MAGIC
# MAGIC Install the `revmax-spark` wheel on the compute first, without its `spark` extra. Set `folder` to a place in a
# MAGIC volume that you can write to: the driver and the executors share their files through it.
# MAGIC After a `%pip install`, run `dbutils.library.restartPython()`.

# COMMAND ----------

import matplotlib.pyplot as plt

import revmax_spark

dbutils.widgets.text("folder", "/Volumes/main/revmax/files/quick-start")
dbutils.widgets.text("scale", "1")
dbutils.widgets.text("alpha", "0.2")
dbutils.widgets.text("tolerance", "0.005")
folder, scale = dbutils.widgets.get("folder"), dbutils.widgets.get("scale")

# COMMAND ----------

# MAGIC %md
# MAGIC ## The inputs
# MAGIC At scale 1 the graph has 4,000 users. Your own inputs can be files, DataFrames or `table:NAME`.

# COMMAND ----------

files = revmax_spark.generate(f"{folder}/inputs-{scale}", scale=float(scale))
graph, advertisers = files.graph, files.advertisers

# COMMAND ----------

# MAGIC %md
# MAGIC ## Allocate
# MAGIC A seed's incentive is `alpha` times the engagements that it would bring alone.

# COMMAND ----------

result = revmax_spark.allocate(
    spark,
    graph,
    advertisers,
    alpha=float(dbutils.widgets.get("alpha")),
    tolerance=float(dbutils.widgets.get("tolerance")),
    out=folder,
)
displayHTML(result._repr_html_())

# COMMAND ----------

display(result.allocation)

# COMMAND ----------

# MAGIC %md
# MAGIC ## Where the budgets go

# COMMAND ----------

figure, (money, reach) = plt.subplots(1, 2, figsize=(12, 4), layout="constrained")
rows = result.summary["advertisers"]
names, revenues = [row["advertiser"] for row in rows], [row["revenue"] for row in rows]
money.barh(names, revenues, label="revenue")
money.barh(names, [row["incentives"] for row in rows], left=revenues, label="incentives")
money.plot([row["budget"] for row in rows], names, "k|", markersize=20, label="budget")
money.set(xlabel="expected payment")
money.legend()
for name, seeds in result.to_pandas().groupby("advertiser"):
    reach.plot(seeds["rank"].to_numpy(), seeds["engagements"].cumsum().to_numpy(), label=name)
reach.set(xlabel="seeds", ylabel="expected engagements")
reach.legend()
display(figure)
plt.close(figure)

# COMMAND ----------

# MAGIC %md
# MAGIC ## Check it
# MAGIC `evaluate` simulates cascades forward from the seeds, and shares no sample with `allocate`.

# COMMAND ----------

score = revmax_spark.evaluate(spark, graph, advertisers, result, work_dir=f"{folder}/_work")
display(score.advertisers.select("advertiser", "budget", "payment", "payment_low", "payment_high", "verdict"))
