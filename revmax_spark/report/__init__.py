"""Results for people to read: HTML pages, plots and the terminal's text."""
