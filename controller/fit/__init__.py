"""Private: `wdpc fit`, which turns a recording into a simulator of the rig."""
