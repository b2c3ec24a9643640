"""Item response and mixed models that share one engine of casewise scores."""

__version__ = "0.1.0"
