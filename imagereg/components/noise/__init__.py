"""The noise of images: its scale at each location, and its correlation."""
