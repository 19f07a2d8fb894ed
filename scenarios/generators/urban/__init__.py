"""Cities after 3GPP TR 38.901, at the level of covariances. Start reading at city.py."""
