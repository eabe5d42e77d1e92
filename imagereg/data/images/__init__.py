"""Image files, masks, meshes and atlases, and the arrays that hold images."""
