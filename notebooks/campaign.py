# Databricks notebook source
# MAGIC %md
# MAGIC # One week, from quote to invoice
# MAGIC The tutorial's week, on a simulated platform. A quarter of the creators decline, engagements take days, and
# MAGIC ads spread less well than the learnt graph says. Each night `allocate` sees only the feed.
# MAGIC
# MAGIC Set `folder` to an empty place in a volume that you can write to. `strength` is the platform's, against its log.

# COMMAND ----------

import matplotlib.pyplot as plt
import pandas as pd

import revmax_spark

dbutils.widgets.text("folder", "/Volumes/main/revmax/files/campaign")
dbutils.widgets.text("scale", "1")
dbutils.widgets.text("nights", "7")
dbutils.widgets.text("strength", "0.7")
dbutils.widgets.text("tolerance", "0.01")
folder, nights = dbutils.widgets.get("folder"), int(dbutils.widgets.get("nights"))
scale, strength, tolerance = (float(dbutils.widgets.get(name)) for name in ("scale", "strength", "tolerance"))

files = revmax_spark.generate(f"{folder}/inputs", scale=scale)

# COMMAND ----------

# MAGIC %md
# MAGIC ## Learn from the log
# MAGIC On your own log, first run `revmax_spark.backtest` with the same arguments. It says how far to trust a forecast.

# COMMAND ----------

learnt = revmax_spark.learn(spark, files.graph, files.actions, out=f"{folder}/learnt.parquet")
displayHTML(learnt._repr_html_())

# COMMAND ----------

# MAGIC %md
# MAGIC ## The booked campaigns, and a quote

# COMMAND ----------

sheet = {
    "coffee": {"budget": 500 * scale, "cpe": 1.5, "rival_group": "drinks"},
    "tea": {"budget": 300 * scale, "cpe": 1.2, "rival_group": "drinks"},
    "beer": {"budget": 300 * scale, "cpe": 3, "shown_to": "adults", "pays_for": "north"},
    "shoes": {"budget": 400 * scale, "cpe": 2},
    "meals": {"budget": 300 * scale, "cpe": 0.8},
    "books": {"budget": 200 * scale, "cpe": 1},
    "bikes": {"budget": 450 * scale, "cpe": 2.5},
}
prospect = {"games": {"budget": 350 * scale, "cpe": 1.5}}
terms = {"costs": files.rates, "audiences": files.audiences, "tolerance": tolerance, "work_dir": f"{folder}/_work"}

display(revmax_spark.quote(spark, learnt.path, sheet, prospect, out=f"{folder}/quotes", **terms).quotes)

# COMMAND ----------

# MAGIC %md
# MAGIC ## The nights
# MAGIC `rehearse` stands in for your ad server. The client joins on the third night, shoes raises its budget on the
# MAGIC fourth, and meals cancels before the fifth.

# COMMAND ----------

world = {
    "audiences": files.audiences,
    "feed": f"{folder}/feed",
    "delay": "6h",
    "acceptance": 0.75,
    "strength": strength,
}
feed = {"delivered": f"{folder}/feed/delivered.csv", "declined": f"{folder}/feed/declined.csv"}
played, rows = revmax_spark.rehearse(spark, files.graph, sheet, now="2025-01-01", **world), []
for night in range(1, nights + 1):
    if night == 3:
        sheet |= prospect
    elif night == 4:
        sheet["shoes"]["budget"] = 700 * scale
    elif night == 5:
        sheet["meals"]["ends"] = "2025-01-04"
    result = revmax_spark.allocate(
        spark, learnt.path, sheet, nights_left=nights - night + 1, now=played.now, out=f"{folder}/runs", **feed, **terms
    )
    played = revmax_spark.rehearse(spark, files.graph, sheet, result, step="1d" if night < nights else "end", **world)
    rows += [{"night": night, **row} for row in result.summary["advertisers"]]
displayHTML(result._repr_html_())

# COMMAND ----------

# MAGIC %md
# MAGIC ## The invoices

# COMMAND ----------

bills = revmax_spark.settle(spark, sheet, feed["delivered"], audiences=files.audiences, out=f"{folder}/bills")
display(bills.invoices)

# COMMAND ----------

invoices, history = bills.to_pandas().set_index("advertiser"), pd.DataFrame(rows)
figure, (money, learning) = plt.subplots(1, 2, figsize=(12, 4), layout="constrained")
for name, own in history.groupby("advertiser", sort=False):
    paid = [done["revenue"] + done["incentives"] for done in own["delivered"]]
    paid.append(float(invoices["total"][name] + invoices["given_away"][name]))
    used = [100 * amount / sheet[name]["budget"] for amount in paid]
    money.plot([*own["night"], nights + 1], used, "o-", label=name)
    learning.plot(own["night"].to_numpy(), own["strength"].to_numpy(), "o-")
money.axhline(100, color="black", linestyle="--", label="budget")
money.set(xlabel="night", ylabel="engagements and incentives, % of budget")
money.set_xticks(range(1, nights + 2), [*range(1, nights + 1), "end"])
money.legend(ncols=2)
learning.axhline(strength, color="black", linestyle="--", label="the platform's")
learning.set(xlabel="night", xticks=range(1, nights + 1), ylabel="each ad's estimated strength")
learning.legend()
display(figure)
plt.close(figure)
