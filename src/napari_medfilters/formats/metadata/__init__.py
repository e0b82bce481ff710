"""What formats share in stating a scan: gradients, times, BIDS fields, and what a conversion loses."""
