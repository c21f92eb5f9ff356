"""Private: tells someone who is not watching that the rig needs them."""
