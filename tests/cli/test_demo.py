import json

import pytest


@pytest.mark.slow
def test_the_demo_says_its_data_are_simulated_and_finds_what_was_planted(command, tmp_path):
    assert command("demo", "--out", tmp_path).status == 0
    summaries = {path.parent.name: json.loads(path.read_text()) for path in tmp_path.glob("*/summary.json")}
    portfolio = summaries.pop("portfolio")
    assert portfolio["findings"][0].startswith("Simulated")
    assert min(portfolio["portfolio"]["contributions"], key=lambda row: row["expected_shortfall"])["name"] == "BANK"
    assert (tmp_path / "positions.csv").exists()

    assert set(summaries) == {"defaults", "spreads", "cds", "panel"}
    for name, summary in summaries.items():
        assert summary["findings"][0].startswith("Simulated")
        assert summary["converged"]
        assert (tmp_path / f"{name}.csv").exists()

    assert summaries["defaults"]["contagion_found"]

    spreads = summaries["spreads"]
    assert {"2024-02-12", "2024-02-13", "2024-02-14"} <= {quote["date"] for quote in spreads["bad_quotes"]}
    assert "2024-04-22" in [move["start"] for move in spreads["market_moves"]]

    assert summaries["cds"]["backtest"]["forecasters"][0]["gap"] > 0

    panel = summaries["panel"]
    assert {"bank C", "bank H"} <= {event["unit"] for event in panel["events"]}
    assert [event["date"] for event in panel["market_events"]] == ["2020-03-13"]
