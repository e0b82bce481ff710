"""Methods that tune themselves to the estimated noise."""
