"""Outage models: gains in, rates out."""
