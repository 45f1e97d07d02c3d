"""Passes over rows, and factorisations. Nothing here knows of models."""
