"""Tables, their formats, plots, and the HTML page."""
