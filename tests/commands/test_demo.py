from pathlib import Path

import pandas as pd

from revmax_spark.cli import main


def test_the_demo_shows_a_marketplace_in_a_few_lines_and_can_be_run_again(tmp_path, capsys):
    main(["demo", "--out", str(tmp_path)])
    printed, logged = capsys.readouterr()
    stages = [line.split()[2] for line in logged.splitlines() if "Compiling" not in line]
    assert stages == ["Generating"] + ["Night"] * 5
    assert "Nothing needs your attention" in printed
    assert "4 bookings running, 1 to come, 1 ended." in printed
    assert len(printed.splitlines()) <= 20
    report = Path(printed.splitlines()[-1].removeprefix("Report: "))
    offers = pd.read_csv(report.with_name("allocation.csv"))
    assert len(offers) == len(offers.merge(pd.read_csv(tmp_path / "roster.csv"))) > 0

    main(["demo", "--out", str(tmp_path)])
    assert capsys.readouterr().out.splitlines()[:-1] == printed.splitlines()[:-1]
