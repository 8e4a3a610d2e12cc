"""`m22 check`: a user's own Flower app, run exactly and compressed, in pairs. It needs no torch.

app         what to run, from the app's pyproject.toml
codecs      the codecs that are tried in place of the app's own
federation  how many nodes the app has
inputs      the files that a run depends on, and whether they have changed
pairing     a seed that fixes every draw
runner      one run, in a process of its own
runs        a check's folder, and the runs that it still lacks
criteria    which metrics are judged, in which direction, and with what tolerance
verdict     each metric's gap, and what follows from it
output      the same as tables, JSON and a page
"""
