"""Every tuned number. *Noise* is the energy of an error, over that of the signal.

Those marked "tuned" were chosen on seed 0 of the tasks in docs/benchmarks.md.
"""

#: Bytes. Flower's smallest exchange costs a node about 12 kB, so a smaller payload saves little.
LEAST_BYTES = 8_000

#: A factor on all noise that is allowed, for each quality but "exact".
HARM = {"high": 0.25, "normal": 1.0, "low": 4.5}

#: Values. The first guess is: allowed noise = training's noise × √(values / this). A large model
#: bears more, since few of its directions matter. Tuned.
VALUES_FOR_EQUAL_NOISE = 140_000

#: The most noise that any aggregate gets. No task has shown that a larger model bears more.
MOST_NOISE = 12.0

#: Rounds. Noise adds up over a run, while progress levels off. So a longer run gets less noise, by
#: at most this factor. Tuned.
SHORT_RUN = 24
MOST_FOR_LENGTH = 1.5

#: The noise that a white update bears, over its own: there, both do the same harm. A concentration
#: of κ allows (κ − 1)² more. Tuned on private SGD on the digits.
WHITE_NOISE = 0.1

#: A matrix of less concentration than this is white.
WHITE = 1.5

#: Training's own noise counts as at least this: nodes that agree still draw their batches.
LEAST_TRAINING_NOISE = 0.25

#: A reply's noise starts at no more than this, and grows by at most this factor in a round.
NOISE_GROWTH = 1.5

#: The most that undoing the last round's noise may take of a round's progress.
MOST_PUSHBACK = 0.25

#: The most of a node's update that may go into undoing the error of its model. Healthy training on
#: the digits has 0.01 to 0.06, at 4 bits.
MOST_UNDOING = 0.2

#: A factor. A measurement must be able to rule out so many times that.
MOST_HIDDEN = 5.0

#: Bits. The most that undoing adds to the downlink, and how fast they go again in a round.
MOST_FINER_BITS = 12.0
FADING_BITS = 0.25

#: The most of a step that a promised weighted sum may leave unexplained. Adam's first leaves 0.36.
MOST_NONLINEAR = 0.15

#: A reply's noise where the strategy may act on single replies. It lengthens an update by 2%.
FAITHFUL_NOISE = 0.04

#: A tensor's error over its own energy, where a round may replace it and none repairs the error.
REPLACED_TOLERANCE = 0.01

#: The same where rounds are seen to nudge it. Tuned.
NUDGED_TOLERANCE = 0.1

#: A factor. An update so much longer than the median is faulty. Updates that sum to so much less
#: energy than independent ones would are cancelling.
FAR_OUT = 3.0

#: The noise that quantizing adds to a folded aggregate. It gives the fewest bits up and down.
FOLDED_NOISE = 0.25

#: Below this fold, a subspace costs more than a change at `CHANGE_RATE`.
LEAST_FOLD = 4

#: A matrix with so many times more rows than columns has a row for each word of a vocabulary.
TALL = 8

#: Signs are held for so many times a node's mean absence. Catching up then takes 1.7 short forms.
HOLD = 1.5

#: In a round of more nodes, their directions would take too much of the server's memory.
MOST_DIRECTED_NODES = 64

#: Values. A smaller tensor, such as a head, bears little noise and costs little. It is not folded.
SMALL_TENSOR = 32_768

#: A subspace is widened when the model moves less than this share of what training asks, in energy.
KEEPS_UP = 0.5

#: Rounds after which a subspace that was widened may narrow again. Each widening doubles them.
PATIENCE = 3

#: Bits a value for a whole model whose error is averaged over nodes, or repaired by later changes.
WHOLE_RATE = 4.0

#: Bits a value for a whole model whose error stays, in the copy that all nodes share.
LASTING_RATE = 6.0

#: Bits a value for one round's change. The copy then lacks at most a quarter of its energy.
CHANGE_RATE = 1.0

#: Bits for each value of a subspace on the way down. The noise is 0.07. Tuned.
FOLDED_RATE = 2.3

#: Averaging over more nodes than this is not counted on. Each further draw of noise costs CPU.
MOST_DRAWS = 8

#: With this share of the fleet in each round, nodes share one copy, and subspaces can be renewed.
MOST_NODES = 0.9

#: Nodes keep a copy once this share of all messages has gone to nodes that were asked before.
RETURNING = 0.05

#: A node keeps no copy for this share of the model, such as a new head, that its base lacks.
LITTLE_SHARE = 0.01
