"""Reading users' files, and writing CSV and JSON."""
