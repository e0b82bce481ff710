"""Check a filter: lesion detectability, noise power spectrum and edge response on the user's scan."""
