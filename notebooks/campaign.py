# Databricks notebook source
# MAGIC %md
# MAGIC # Run a marketplace for a month
# MAGIC From a quote to the invoices, on a simulated platform. A fifth of its creators decline, engagements take days,
# MAGIC and ads spread less well than its log suggests. Each night `allocate` sees only the feed.
# MAGIC
# MAGIC Set `folder` to an empty place in a volume that you can write to.

# COMMAND ----------

import matplotlib.pyplot as plt
import pandas as pd

import revmax_spark

dbutils.widgets.text("folder", "/Volumes/main/revmax/files/campaign")
dbutils.widgets.text("scale", "1")
dbutils.widgets.text("nights", "31")
folder = dbutils.widgets.get("folder")
scale = float(dbutils.widgets.get("scale"))
days = pd.date_range("2025-01-01", periods=int(dbutils.widgets.get("nights"))).date

files = revmax_spark.generate(folder, scale=scale)
sheet = pd.read_csv(files.bookings)

# COMMAND ----------

# MAGIC %md
# MAGIC ## Learn how posts spread
# MAGIC On your own log, first run `revmax_spark.backtest` with the same arguments. It says how far to trust a forecast.

# COMMAND ----------

learnt = revmax_spark.learn(spark, files.graph, files.actions, out=f"{folder}/learnt.parquet")
displayHTML(learnt._repr_html_())

# COMMAND ----------

# MAGIC %md
# MAGIC ## Quote a client
# MAGIC `files.marketplace` is a settings file that names the roster, the feed and the cool-down. `rehearse` stands in
# MAGIC for your platform, and starts by writing an empty feed.

# COMMAND ----------

config = files.marketplace
revmax_spark.rehearse(spark, advertisers=sheet, config=config, now=days[0])

games = {"advertiser": "Games", "budget": 900 * scale, "cpe": 1.5, "starts": "2025-01-02", "ends": "2025-01-15"}
budgets = [450 * scale, 900 * scale, 1800 * scale]
quoted = revmax_spark.quote(spark, learnt.path, sheet, [games], budgets=budgets, config=config, now=days[0])
display(quoted.quotes)

# COMMAND ----------

# MAGIC %md
# MAGIC ## Run every night
# MAGIC The client signs, which is one more row in the sheet. Only `now` changes from night to night.

# COMMAND ----------

sheet = pd.concat([sheet, pd.DataFrame([games])], ignore_index=True)
nights = {}
for day in days:
    nights[day] = revmax_spark.allocate(spark, learnt.path, sheet, config=config, now=day, out=f"{folder}/runs")
    revmax_spark.rehearse(spark, advertisers=sheet, allocation=nights[day], config=config)

midway = days[len(days) // 2]
displayHTML(nights[midway]._repr_html_())

# COMMAND ----------

# MAGIC %md
# MAGIC ## Answer a creator

# COMMAND ----------

creator = pd.read_csv(files.roster)["user"][0]
displayHTML(revmax_spark.explain(nights[midway], creator)._repr_html_())

# COMMAND ----------

# MAGIC %md
# MAGIC ## Invoice each half
# MAGIC With `previous`, the second invoices hold only what is new.

# COMMAND ----------

first = revmax_spark.settle(spark, sheet, config=config, through=midway, out=f"{folder}/bills/first")
second = revmax_spark.settle(spark, sheet, config=config, previous=first.path, out=f"{folder}/bills/second")
display(second.invoices)

# COMMAND ----------

used = {
    day: {
        row["advertiser"]: 100 * (row["delivered"]["revenue"] + row["delivered"]["incentives"]) / row["budget"]
        for row in night.summary["advertisers"]
    }
    for day, night in nights.items()
}
figure, axes = plt.subplots(figsize=(10, 4), layout="constrained")
pd.DataFrame(used).T.plot(ax=axes, ylabel="% of the budget used")
axes.axhline(100, color="black", linestyle="--")
display(figure)
plt.close(figure)
