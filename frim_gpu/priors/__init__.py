"""Priors: sparse factors K of the phase covariance, C ≈ K Kᵀ, built on the host in float64."""
