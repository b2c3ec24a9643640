"""Tests that rest on casewise scores, and their null distributions."""
