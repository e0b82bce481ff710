"""The base of every dock widget, which connects it to the viewer and to saving."""
