"""Checks on beams: their rates, their measured outage, and how far they are from the best."""
