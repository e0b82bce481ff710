"""The Sweep dock: scores against the value of an option, or against the noise level."""
