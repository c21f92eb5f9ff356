"""Every threshold of learning, with its reason. A span is a window's length: past, present and horizon."""

# Which cycles
HELD_BACK = 12  # cycles that must follow a row without a fault: the guards need 10 to find a frozen sensor
CREEPING = 40  # time constants before a guard's objection, in which its cause may have crept in
DRY = 4.0  # standard deviations of the noise within which a tank reads empty, and ignores its pump
BATCH = 2  # spans from one refit to the next
MOST_WAITING = 10  # batches, should a refit take that long

# Which windows
MOVING = 0.1  # of a level's spread in the data file. With less, the pump only answers the noise
MOVING_IN_NOISE = 10.0  # standard deviations: chance gives a window a range of about 4
USUAL = 0.68  # the quantile of the misses of the next reading that is their standard deviation, outliers aside
OUTLIER = 6.0  # times that miss: a spike, or water poured in
MOST_SPANS = 60  # of rows that are kept: about ten tours of the rig's range, beyond which control gains no more
ANCHORS = 3  # windows in a span among which the choice is made; their neighbours come with them
OLDEST = 0.5  # of its distance from the others, by which the oldest window counts beside the newest
UNEXCITED = 0.5  # a learnt window's weight: only the data file's random signal shows what a sudden move does
AMPLE_SPANS = 12  # more rows share the weight of so many, or they would drown that signal and shake the pump

# The check
TRIALS = 24  # windows of the batch that are forecast, and as many of those kept before it
RECENT = 20  # spans of kept rows from which the latter are taken
CHANCE = 1.4  # a ratio of two sets' mean squared misses: sound batches reach 1.3, and disturbed ones 1.5 to 3
MOST_DOUBTS = 4  # batches that they do not fit, at which learning starts afresh: about a whole tour
MEMORY = 0.85  # the share of the earlier batches that stays in those two means: about two tours

# A change of the rig
EDGE = 0.02  # the share of the data's levels, at either end of their range, that is too thin to show a change
CHANGED = 0.08  # of an actuator's effect; the disturbance observer makes up for less
WITNESSES = 16  # windows of a batch that must lie within the data
EXPLAINED = 0.85  # of the squared misses, which the change must account for; a lack of data mimics up to 0.75
GAINS = (0.4, 2.5)  # an effect beyond these, beside the data file's, is a fault or another rig
GIVING_WAY = 0.1  # the weight of data from before a change
