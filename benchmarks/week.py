"""The tutorial's week on a real graph and log: the Melbourne Cup retweets. The platform is the learnt graph itself."""

import json
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.instances import data_parser
from benchmarks.measuring import show

TUTORIAL = Path(__file__).parents[1] / "docs" / "tutorial.md"


def write_example(data, folder):
    """The files that `revmax generate` would write, made in the same way for the real graph."""
    follows, actions = (pd.read_csv(data / "melcup" / f"{name}.csv.gz") for name in ("follows", "actions"))
    arcs, rng = follows[["src", "dst"]], np.random.default_rng(0)
    users = np.unique(arcs)
    folder.mkdir()
    arcs.to_csv(folder / "graph.txt", sep="\t", index=False)
    actions.to_csv(folder / "actions.csv", index=False)
    members = [
        pd.DataFrame({"audience": name, "user": users[rng.random(len(users)) < share]})
        for name, share in (("adults", 0.7), ("north", 0.35))
    ]
    pd.concat(members).to_csv(folder / "audiences.csv", index=False)
    followers = arcs.src.value_counts().reindex(users, fill_value=0).to_numpy()
    pd.DataFrame({"user": users, "incentive": (20 + followers) / 100}).to_csv(folder / "rates.csv", index=False)


def main():
    script = "".join(re.findall(r"^```\n(.*?)^```", TUTORIAL.read_text(), re.M | re.S))
    script = re.sub(
        r'(?m)^(revmax generate .*|graph = "example/graph.txt"|delay = .*|strength_spread = .*)\n', "", script
    )
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    with tempfile.TemporaryDirectory() as name:
        write_example(data_parser(__doc__).parse_args().data, (folder := Path(name)) / "example")
        subprocess.run(
            ["bash", "-ec", script], cwd=folder, env=os.environ | {"PATH": path}, check=True, stdout=sys.stderr
        )
        nights = [json.loads(file.read_text()) for file in sorted(folder.glob("runs/*/summary.json"))]
        invoices = pd.read_csv(folder / "bills" / "invoices.csv", index_col="advertiser")
    rows = pd.DataFrame(
        [
            {"advertiser": row["advertiser"], "budget": row["budget"], **row["forecast"]}
            for row in nights[-1]["advertisers"]
            if not row["ended"]
        ]
    )
    rows = (
        rows.drop(columns="engagements")
        .join(invoices, on="advertiser")
        .assign(paid=lambda own: own.total + own.given_away)
    )
    print("# alerts by night:", [[alert["code"] for alert in night["alerts"]] for night in nights])
    show(f"The bill / the last forecast of {rows.billable.sum():,.0f}", rows.billed.sum() / rows.billable.sum())
    show(
        f"Payments within the last forecast's 90% range, of {len(rows)}",
        rows.paid.between(rows.payment_p5 - 0.01, rows.payment_p95 + 0.01).sum(),
    )
    show("Invoiced / budgets", rows.total.sum() / rows.budget.sum())
    show("Given away / billed", rows.given_away.sum() / rows.billed.sum())


if __name__ == "__main__":
    main()
