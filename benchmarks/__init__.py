"""Speed beside peers (`python -m benchmarks.speed`) and the papers' tables (`python -m benchmarks.tables`)."""
