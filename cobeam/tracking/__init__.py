"""Replaying channels over time, and what each scheme delivers on them."""
