"""What studies, `m22 check` and the benchmark's tasks share. It needs no torch.

runner      does the runs that a folder lacks, several at once
statistics  a figure over seeds, and the gap between the runs of a pair

Their reports share `report.sheet`.
"""
