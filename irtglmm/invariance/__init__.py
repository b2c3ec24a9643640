"""Differential item functioning and model-based trees."""
