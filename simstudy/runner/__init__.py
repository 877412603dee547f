"""One run from start to end. `run.py` tells the story, and each of its steps has a file beside it."""
