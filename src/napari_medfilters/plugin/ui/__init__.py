"""What docks and dialogs share: small parts, jobs, wording and the manual."""
