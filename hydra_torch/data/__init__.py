"""Checking matrices and vectors."""
