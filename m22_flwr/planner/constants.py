"""Every tuned number. *Noise* is the energy of an error, over that of the mean update.

They were chosen on seeds that docs/benchmarks.md does not report. `secure.py` has those of its own.
"""

#: A factor on all noise that is allowed, for each quality but "exact".
QUALITY = {"high": 0.25, "normal": 1.0, "low": 4.5}

#: The share of a round's progress that the replies' noise may cost.
BUDGET = 0.01

#: The most noise in a mean, whatever its price. Under Adam, the price comes out too low. The
#: first round, which only the nodes' probes guard, gets half.
MOST_NOISE = 32.0

#: Rounds. Noise adds up over a run while progress levels off, so a longer run may have only as
#: much noise in all as one of this length. A shorter one's sketch may have up to twice as much.
SHORT_RUN = 12

#: A reply's noise where nothing is known, or where the strategy may act on single replies. It
#: lengthens an update by 2%.
FAITHFUL_NOISE = 0.04

#: The agreement of the nodes until it is measured, and the least that it counts as.
FIRST_AGREEMENT = 0.5
LEAST_AGREEMENT = 0.002

#: How much of a measurement's weight is left after a round.
MEMORY = 0.8

#: The share of a tensor's size that the first probe has, and the most that a later one has.
PROBE = 2.0**-7, 2.0**-5

#: Low-rank adapters tolerate far larger probes, which tell P far more finely. So they may have
#: this many times the first round's noise, for as long as those probes find no harm.
ADAPTER_PROBE = 2.0**-4, 2.0**-3
ADAPTER_NOISE = 9

#: The most of a tensor's own energy that its error may have, in the mean of the replies. A tenth
#: of this holds while a round may replace the tensor.
TOLERANCE = 0.1

#: Below this ratio, a sketch saves less than the rounding of the model does.
LEAST_RATIO = 4

#: Values. A smaller tensor, such as a head, tolerates little noise, and is not sketched.
SMALL_TENSOR = 32_768

#: The noise that quantizing adds to a sketch: in the mean of the replies, and in its layer.
SKETCH_NOISE = 0.25, 0.2

#: Low-rank factors may have this share of a sketch's values.
FACTOR_SHARE = 0.1

#: A vocabulary that is also the output layer has about 7 times the P of the other matrices. The
#: best ratios go with the root of that, so theirs is this many times its own.
VOCABULARY_WEIGHT = 3

#: A sketch is held for so many times a node's mean absence.
HOLD = 1.5

#: The most of the mean update that may go into undoing the rounding of the model.
MOST_UNDOING = 0.05

#: A spacing is at most so many times a tensor's step, and at most this share of its size.
STEPS_A_SPACING = 8.0
MOST_SPACING = 0.42

#: Bits for each value of a first model.
FIRST_BITS = 9

#: Bytes. Flower's smallest exchange costs a node about 12 kB, so a smaller payload saves little.
LEAST_BYTES = 8_000
