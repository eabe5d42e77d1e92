"""The result format, and what is read from it: maps, discoveries, plots and reports."""
