import json


def test_the_demo_says_its_data_are_simulated_and_finds_what_was_planted(command, tmp_path):
    run = command("demo", "--out", tmp_path)
    summaries = {path.parent.name: json.loads(path.read_text()) for path in tmp_path.glob("*/summary.json")}
    assert (run.status, set(summaries)) == (0, {"defaults", "spreads", "cds", "panel"})
    assert all(
        summary["findings"][0].startswith("Simulated") and summary["converged"] for summary in summaries.values()
    )
    assert {"2024-02-02", "2024-02-05", "2024-02-06"} <= set(summaries["spreads"]["outliers"])
    assert "The outliers are 2024-02-02 to 2024-02-06." in summaries["spreads"]["findings"]
    assert {event["unit"] for event in summaries["panel"]["events"] if event["type"] == "LS"} == {"bank 10", "bank 13"}
