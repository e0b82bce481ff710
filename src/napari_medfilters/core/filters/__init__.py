"""The filters, by family."""
