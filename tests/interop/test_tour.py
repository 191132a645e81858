"""The tour checks each reply that it shows, so running it is the test."""

import subprocess
from pathlib import Path


def test_the_tour_runs_to_its_end():
    command = ["cargo", "run", "--quiet", "--example", "tour"]
    tour = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True, timeout=900)
    assert tour.returncode == 0, tour.stdout + tour.stderr
    assert tour.stdout.count("The agent calls") == 9
