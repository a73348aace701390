"""Trials, scores, rival estimators and plots."""
