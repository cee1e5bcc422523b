"""`curve_fit`: its data, its start and its covariance."""
