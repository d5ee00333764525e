"""Reading the caller's files and tables into the model's plain data."""
