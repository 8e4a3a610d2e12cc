"""A peer's round trip in a new process, as on a deployed device. Prints its CPU seconds."""

import pickle
import sys
import time

import flwr.clientapp  # noqa: F401  (a device loads it whatever the codec)
import numpy as np

if __name__ == "__main__":
    with np.load(sys.argv[1]) as stored:
        update = {name: tensor for name, tensor in stored.items() if tensor.ndim > 1}
    started = time.process_time()
    pickle.load(sys.stdin.buffer).round_trip(update)
    print(time.process_time() - started)
