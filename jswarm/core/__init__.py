"""What every algorithm stands on: problems, ranking, draws, state and sweeps."""
