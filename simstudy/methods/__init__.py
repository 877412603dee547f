"""What is done about nonresponse: steps, the states that they change, and the pipeline that runs them."""
