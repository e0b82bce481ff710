"""What docks and dialogs are made of: forms, tables, plots, the job bar, the preview and the manual."""
