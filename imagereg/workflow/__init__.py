"""Work that spans files and fits: output folders, comparison and batch jobs."""
