"""The thresholds that several tests share.

They have a module of their own because a compiled module can either keep a constant as a C number
or let others import it. Each one that imports these declares them in its `.pxd`.
"""

SLACK = 30.0
"""An estimate from a probe or two may be off by this factor, without sending a run on."""
SLIGHT = 1e-3
"""A gain below this share of the scale of f shows no slope, and no real progress."""
SPACINGS = 1e3
"""So many times the spacing of floats is still a matter of rounding: three digits are lost."""
NOISE_BAND = 8.0
"""Changes of f within this many times the measured noise may be noise."""
HARMLESS = 1e-6
"""A run may succeed though noise hides this share of min(decrease, max(|f|, 1))."""
NONLINEAR = 0.1
"""f is not quadratic over a move if it misses the trapezoid rule by this much of the curvature
term. Steps down a smooth tail stay under 0.06, and a quartic at its minimum misses by 0.25."""
PROBE_GAIN = 64.0
"""The first probe moves this many times `rtol` of each size, to rise above rounding."""
LONGEST_PROBE = 1e-2
"""But at most this fraction of it, so that f is still quadratic."""
