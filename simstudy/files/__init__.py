"""Reading users' files, and writing them again."""
