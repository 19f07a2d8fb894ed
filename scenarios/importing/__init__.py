"""From users' files to covariances."""
