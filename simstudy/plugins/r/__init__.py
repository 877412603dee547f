"""Users' R functions: the process that runs them, what it is sent, and how they are loaded."""
