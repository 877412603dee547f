"""What is done about nonresponse, and how the variance is then estimated."""
