import json

import pytest


@pytest.mark.slow
def test_the_demo_says_its_data_are_simulated_and_finds_what_was_planted(command, tmp_path):
    run = command("demo", "--out", tmp_path)
    summaries = {path.parent.name: json.loads(path.read_text()) for path in tmp_path.glob("*/summary.json")}
    assert (run.status, set(summaries)) == (0, {"defaults", "spreads", "cds", "panel"})
    assert all(
        summary["findings"][0].startswith("Simulated") and summary["converged"] for summary in summaries.values()
    )
    assert summaries["defaults"]["contagion_found"]
    assert {"2024-02-12", "2024-02-13", "2024-02-14"} <= {quote["date"] for quote in summaries["spreads"]["bad_quotes"]}
    assert "2024-04-22" in [move["start"] for move in summaries["spreads"]["market_moves"]]
    assert summaries["cds"]["backtest"]["forecasters"][0]["gap"] > 0
    assert {"bank C", "bank H"} <= {event["unit"] for event in summaries["panel"]["events"]}
    assert [event["date"] for event in summaries["panel"]["market_events"]] == ["2020-03-13"]
