"""The live view of `--monitor`: a page, and metrics for Prometheus."""
