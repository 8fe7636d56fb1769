"""The likelihood engine: replays events from a history and sums over the risk set."""
