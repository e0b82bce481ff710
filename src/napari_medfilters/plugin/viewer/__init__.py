"""What we add to napari's viewer: orientation, window and level, the swipe line and the grid."""
