"""The paper's codec on two CUDA clients of Flower's Ray engine, with every byte counted twice."""
