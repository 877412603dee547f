"""Pure computing: a setting, its random streams, one range of replicates, a replay."""
