"""What every model shares: the optimiser, parameter scales, covariances and the Fit."""
