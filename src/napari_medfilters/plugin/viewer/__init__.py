"""What we add to napari's viewer: orientation, window and level, and the swipe line."""
