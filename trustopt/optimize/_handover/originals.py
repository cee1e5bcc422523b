"""SciPy's own functions, whose warnings point at the user's line.

They are looked up once, since a program may put ours in their place for the sake of another library.
"""

from functools import partial

import scipy.optimize

from trustopt._core.warnings import call_from_users_line

minimize = partial(call_from_users_line, scipy.optimize.minimize)
least_squares = partial(call_from_users_line, scipy.optimize.least_squares)
