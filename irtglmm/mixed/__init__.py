"""Generalised linear mixed models by adaptive quadrature or sparse Laplace."""
