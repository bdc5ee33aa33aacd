"""Forecasting a run on ranks that have not been started."""
