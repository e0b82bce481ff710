"""Remember which output belongs to which input, so that a batch can resume."""
