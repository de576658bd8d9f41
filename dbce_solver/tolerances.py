"""What counts as equal. Other tolerances are multiples of these, unless they have a reason of their own."""

ROUNDING = 1e-13
"""A gain below this share of the sums that it is the difference of is rounding error."""

LP_TOLERANCE = 1e-9
"""By how much the answer to a linear program may miss a row, or a better answer. It is absolute."""

TOLERANCE = 1e-6
"""In a game whose table is known, an agent may gain this share of its stake. An error of ordinary size is exact to this
much of the density of one state."""

RELATIVE = 1e-4
"""A small chance, or a small limit on one, is exact to this share of itself."""

LONGEST_PLAY = 1e9
"""In expected steps. An undiscounted linear solve loses as many digits as the length has, and a policy that pushes away
from the end of a slippery corridor can last far longer than this."""

DUST = 10 * ROUNDING
"""A smaller chance that comes out of a linear solve or program is nearly always rounding error."""

FINEST = ROUNDING / 100
"""No chance is told from another that is closer than this, which is rounding beside a chance of 1."""

UNVISITED = FINEST**2
"""Stands for the density of a state that is never visited, so that its play counts after that of all others."""
