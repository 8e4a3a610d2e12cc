"""What the benchmarks of time and memory share. They read /proc, and so need Linux."""
