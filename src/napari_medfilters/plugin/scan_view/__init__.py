"""The Scan view and CT windows docks."""
