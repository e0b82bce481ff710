"""How scans are shown: orientation, window, and the aids to judging a result."""
