"""What every method stands on: its contract, the rows followed, weights, curves and contrasts."""
