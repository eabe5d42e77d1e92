"""Which image belongs to which row of the table."""
