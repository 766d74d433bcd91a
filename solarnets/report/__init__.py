"""The HTML report, its plots, and the tables that the terminal shares with it."""
