"""An estimate as a sum over the sample, and the parts of its variance that follow from that."""
