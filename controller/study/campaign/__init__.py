"""Private: `wdpc campaign`, which runs several controllers through one schedule on the rig, and compares them."""
