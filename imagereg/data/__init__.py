"""Studies, tables, image files and formulas."""
