"""Long tables, with a row per cell and a column of labels per mode."""
