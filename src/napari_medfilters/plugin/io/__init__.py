"""Opening and saving with a person at the screen: dialogs, progress and Cancel."""
