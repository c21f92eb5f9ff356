"""Private: lets the rig's own runs join the rig preset's data. Pure, like the step; no other model ever sees them."""
