"""Choosing a model: strengths, folds, and one class against the rest."""
