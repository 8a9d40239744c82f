"""`SpleafMvNormal`, `Covariance`, and the distributions and transforms of priors."""
