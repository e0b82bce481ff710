"""Results beside each other: scores, measurements and figures."""
